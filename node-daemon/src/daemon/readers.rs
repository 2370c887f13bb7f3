//! The readers of packets that the rules hand to the daemon: DNS answers, connections to record, and denials to log.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::io::unix::AsyncFd;

use super::monitors::{watched, when_readable};
use crate::dns::Listener;
use crate::flows::{Recorder, Tally};
use crate::metrics::Metrics;
use crate::place::{Place, Sockets};
use crate::report::Failure;
use crate::rules::Firewall;
use crate::rules::applied::AppliedState;
use crate::rules::denials::Denials;
use crate::rules::enforcer::Enforcer;

/// They are bound only once rules are in force. Until then answers pass, as they do with no daemon.
pub struct PacketReaders {
    channel: u16,
    metrics: Metrics,
    tally: Arc<Tally>,
    dns: Option<Listener>,
    recorder: Option<Recorder>,
    denials: Option<AsyncFd<Sockets<Denials>>>,
    /// The places whose counters of denials have been read before.
    counted: BTreeSet<Place>,
}

impl PacketReaders {
    pub fn new(channel: u16, metrics: Metrics, tally: Arc<Tally>) -> Self {
        Self { channel, metrics, tally, dns: None, recorder: None, denials: None, counted: BTreeSet::new() }
    }

    /// Binds whichever is not running. Rules work without their log, and without the recorder unless they audit.
    pub fn start(&mut self, firewall: &mut Firewall, now: Instant) -> Result<(), Failure> {
        let mut outcome = self.start_dns(firewall);
        if let Err(error) = self.start_recorder(firewall) {
            tracing::warn!(%error, channel = self.channel, "connections cannot be recorded");
            if places(firewall).flat_map(|(_, it)| it.tenants.values()).any(|tenant| tenant.is_audited_here()) {
                outcome = outcome.and(Err(error));
            }
        }
        if let Err(error) = self.start_denials(firewall, now) {
            tracing::warn!(%error, channel = self.channel, "denials cannot be logged or counted");
        }
        outcome.map_err(|cause| Failure::BindingChannel { channel: self.channel, cause })
    }

    fn start_dns(&mut self, firewall: &Firewall) -> io::Result<()> {
        self.dns.take_if(|listener| listener.has_stopped());
        if self.dns.is_none() {
            self.dns = Some(Listener::start(self.channel, Arc::clone(firewall.learning()), self.metrics.clone())?);
        }
        self.dns.iter().try_for_each(|listener| listener.follow_pods(&firewall.pods().namespaces()))
    }

    fn start_recorder(&mut self, firewall: &Firewall) -> io::Result<()> {
        self.recorder.take_if(|recorder| recorder.has_stopped());
        if self.recorder.is_none() {
            let learning = Arc::clone(firewall.learning());
            self.recorder = Some(Recorder::start(self.channel, learning, Arc::clone(&self.tally))?);
        }
        self.recorder.iter().try_for_each(|recorder| recorder.follow_pods(&firewall.pods().namespaces()))
    }

    fn start_denials(&mut self, firewall: &mut Firewall, now: Instant) -> io::Result<()> {
        let all = match &mut self.denials {
            Some(all) => all.get_ref(),
            none => none.insert(Sockets::open(self.channel).and_then(watched)?).get_ref(),
        };
        let outcome = all.follow(self.channel, &firewall.pods().namespaces());
        let known = std::mem::replace(&mut self.counted, all.places().into_iter().collect());
        for &place in self.counted.difference(&known) {
            // What the counters hold already was counted by an earlier daemon.
            if let Some((kernel, applied)) = firewall.kernel_and_state_at(place) {
                all.with(place, |denials| denials.count(kernel, applied, None, now));
            }
        }
        outcome
    }

    /// See [`Recorder::follow`].
    pub fn follow_audits(&mut self, firewall: &Firewall) {
        if let Some(recorder) = &mut self.recorder {
            recorder.follow(places(firewall));
        }
    }

    pub fn stop(&mut self) {
        self.recorder = None;
        self.dns = None;
        self.denials = None;
        self.counted.clear();
    }

    fn for_each_place(&self, mut work: impl FnMut(Place, &mut Denials)) {
        let Some(all) = self.denials.as_ref().map(AsyncFd::get_ref) else { return };
        for &place in &self.counted {
            all.with(place, |denials| work(place, denials));
        }
    }

    /// When the kernel's counters of denials are to be read.
    pub fn next_due(&self) -> Option<Instant> {
        let mut first = None;
        self.for_each_place(|_, denials| first = denials.due().into_iter().chain(first).min());
        first
    }

    pub fn count_denials_if_due(&mut self, firewall: &mut Firewall, now: Instant) {
        self.for_each_place(|place, denials| {
            if denials.due().is_some_and(|due| due <= now)
                && let Some((kernel, applied)) = firewall.kernel_and_state_at(place)
            {
                denials.count(kernel, applied, Some(&self.metrics), now);
            }
        });
    }

    /// A counter that is made again starts from zero.
    pub fn forget_removed_counters(&mut self, firewall: &Firewall) {
        self.for_each_place(|place, denials| {
            denials.forget_sets(|set| firewall.enforcer_at(place).is_some_and(|enforcer| enforcer.has_set(set)));
        });
    }

    /// Logs denials as they come, and returns when [`Self::next_due`] may have changed. It can be cancelled without loss.
    pub async fn log_denials(&mut self, firewall: &Firewall) -> io::Result<()> {
        let nothing = AppliedState::default();
        let log = |all: &mut Sockets<Denials>| {
            let readable = all.readable()?;
            for &place in &readable {
                let applied = firewall.enforcer_at(place).map_or(&nothing, Enforcer::applied);
                all.with(place, |denials| denials.log(applied, firewall.learning(), Instant::now())).transpose()?;
            }
            Ok(!readable.is_empty())
        };
        when_readable(self.denials.as_mut(), log).await
    }
}

/// What is in force on the node, and in each pod.
fn places(firewall: &Firewall) -> impl Iterator<Item = (Place, &AppliedState)> {
    let in_pods = firewall.pods().enforcers().map(|(place, enforcer)| (place, enforcer.applied()));
    [(Place::NODE, firewall.applied())].into_iter().chain(in_pods)
}
