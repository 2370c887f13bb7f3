//! One object that keeps changing, and the connections that it decides about.

use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::protocol::{ATTEMPT_TIMEOUT, Outcome, Protocol, TICK};
use postern_e2e::{Caller, Object, eventually};
use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::Value;

use super::tally::{FALSE_READY, LEAK, Tally};

/// A closed tunnel answers nothing, and its lane should not stand still meanwhile.
pub const TUNNEL_TIMEOUT: Duration = Duration::from_millis(300);

/// Which of a lane's targets a spec opens, one bit for each.
type Doors = u8;

pub struct Lane<'a> {
    object: &'a Object,
    /// With what each opens. The first is in force at the start.
    specs: Vec<(Doors, Value)>,
    callers: Vec<&'a Caller>,
    targets: Vec<SocketAddr>,
    /// Whether its path needs an address, a route or a tunnel that a fault may take away.
    fragile: bool,
    belief: Mutex<Belief>,
}

#[derive(Default)]
struct Belief {
    /// Every spec that was sent, whether or not the write is known to have landed.
    sent: Vec<usize>,
    /// The place in `sent` of the last one that was seen Ready on every node. Any from there on may be in force.
    ready: usize,
    /// The same for the last one that was then probed all through, with an answer from all that it opens.
    probed: Option<usize>,
    /// When the last change became Ready that was then seen to carry traffic.
    worked: Option<Instant>,
}

/// Waits until an object that was just written is Ready on every node. `None`: the API server went away first.
pub fn ready_everywhere(api: &Api, written: &Value) -> Result<Option<Value>> {
    let is_ready = |object: &Value| {
        object["metadata"]["generation"] == written["metadata"]["generation"]
            && Object::is_ready(object)
            && object["status"]["nodes"]["unreachable"] == 0
    };
    Ok(api.watch(written)?.until(is_ready).ok().map(|(_, object)| object))
}

/// `None`, after a pause, if the API server is away.
pub fn write(api: &Api, call: Call, tally: &Tally) -> Option<Value> {
    let written = api.send(call).inspect_err(|_| thread::sleep(10 * TICK)).ok();
    tally.count(if written.is_some() { "changes" } else { "changes that the API server missed" }, 1);
    written
}

impl<'a> Lane<'a> {
    pub fn new(
        object: &'a Object,
        specs: Vec<(Doors, Value)>,
        callers: Vec<&'a Caller>,
        targets: Vec<SocketAddr>,
    ) -> Self {
        let belief = Mutex::new(Belief { sent: vec![0], ..Belief::default() });
        Self { object, specs, callers, targets, fragile: false, belief }
    }

    pub fn fragile(self) -> Self {
        Self { fragile: true, ..self }
    }

    fn belief(&self) -> MutexGuard<'_, Belief> {
        self.belief.lock().expect("no holder panics")
    }

    pub fn has_worked_since(&self, since: Instant) -> Result<()> {
        ensure!(self.belief().worked >= Some(since), "{} has not worked: {:?}", self.object.name, self.object.status());
        Ok(())
    }

    /// Sends another spec. Now and then the next follows at once; otherwise this one is awaited and probed.
    pub fn change(&self, api: &Api, random: &mut StdRng, tally: &Tally) -> Result<()> {
        let mut belief = self.belief();
        let place = belief.sent.len();
        let choice = (belief.sent[place - 1] + random.random_range(1..self.specs.len())) % self.specs.len();
        belief.sent.push(choice);
        drop(belief);

        let (doors, spec) = &self.specs[choice];
        let Some(written) = write(api, Call::patch(&self.object.manifest(spec.clone())), tally) else { return Ok(()) };
        if random.random_ratio(1, 5) || ready_everywhere(api, &written)?.is_none() {
            return Ok(());
        }
        let became_ready = Instant::now();
        self.belief().ready = place;
        eventually(|| {
            ensure!(
                self.belief().probed == Some(place) || tally.has_ended(),
                "{} is Ready, and silent",
                self.object.name
            );
            Ok(())
        })?;
        if *doors != 0 {
            self.belief().worked = Some(became_ready);
        }
        Ok(())
    }

    /// Tries each target from each caller.
    pub fn probe(&self, tally: &Tally) -> Result<()> {
        let (first_ready, mut answered) = (self.belief().ready, true);
        for (door, target) in self.targets.iter().enumerate() {
            for caller in &self.callers {
                let ready = self.belief().ready;
                let outcome = caller
                    .attempt_within(if self.fragile { TUNNEL_TIMEOUT } else { ATTEMPT_TIMEOUT }, Protocol::Tcp, target)?
                    .outcome;
                let possible =
                    Vec::from_iter(self.belief().sent[ready..].iter().map(|&it| self.specs[it].0 >> door & 1 == 1));
                let detail = || {
                    format!(
                        "{} to {target}: {outcome:?}, with the specs since Ready open: {possible:?}",
                        self.object.name
                    )
                };
                let (settled, connected) = (possible.len() == 1, outcome == Outcome::Connected);
                if connected && !possible.contains(&true) {
                    tally.violation(if settled { FALSE_READY } else { LEAK }, detail());
                } else if !connected && !possible.contains(&false) {
                    answered = false;
                    match self.fragile {
                        true => tally.count("probes of an open tunnel that failed while a fault was repaired", 1),
                        false => tally.violation(FALSE_READY, detail()),
                    }
                }
                tally.count(if settled { "probes of a Ready object" } else { "probes during a change" }, 1);
                thread::sleep(TICK);
            }
        }
        let mut belief = self.belief();
        belief.probed = Some(first_ready).filter(|_| answered && belief.sent.len() == first_ready + 1);
        Ok(())
    }
}
