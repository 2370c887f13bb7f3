//! From a write to the changed verdict, as the far end sees it. Cilium drops in silence, so the sender cannot tell.

use std::fs::File;
use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sched::{CloneFlags, setns};
use postern_e2e::api::{Api, Call};
use postern_e2e::{Pod, cluster};
use serde_json::{Value, json};

use crate::latency::{NODE, milliseconds, percentile};
use crate::new_pods::ALLOWED;

const CHANGES: usize = 100;
const BETWEEN_PROBES: Duration = Duration::from_micros(500);
/// A verdict has changed once it has stood for this long, which also lets the last change end before the next.
const SETTLED: Duration = Duration::from_millis(400);

pub struct Probe<'a> {
    api: &'a Api,
    pod: File,
    witness: UdpSocket,
}

impl<'a> Probe<'a> {
    pub fn new(api: &'a Api, pod: &Pod) -> Result<Self> {
        let bind = || cluster::enter_network("outside").and_then(|()| Ok(UdpSocket::bind((ALLOWED, 0))?));
        let witness = thread::spawn(bind).join().expect("binding panicked")?;
        witness.set_nonblocking(true)?;
        let node = std::fs::read_to_string(cluster::state_dir().join("run").join(NODE).join("pid"))?;
        Ok(Self { api, pod: File::open(format!("/proc/{}/root/proc/{}/ns/net", node.trim(), pod.pid()?))?, witness })
    }

    /// `manifest` gives an object that exists and is open, as it is when it opens the target or not. Prints the figures too.
    pub fn changes(&self, name: &str, manifest: impl Fn(bool) -> Value) -> Result<Value> {
        let (watch, mut samples) = (self.api.watch(&manifest(true))?, Vec::new());
        for is_open in [false, true].into_iter().cycle().take(CHANGES) {
            samples.push(thread::scope(|scope| {
                let prober = scope.spawn(|| self.changed_at(is_open));
                let sent = Instant::now();
                let generation = self.api.send(Call::patch(&manifest(is_open)))?["metadata"]["generation"].take();
                let (seen, _) = watch.until(|object| object["metadata"]["generation"] == generation)?;
                let changed = prober.join().expect("the prober panicked")?;
                anyhow::Ok([seen, changed].map(|time| milliseconds(time.saturating_duration_since(sent))))
            })?);
        }
        let [[watch, _], [p50, p99]] =
            [0, 1].map(|it| [50, 99].map(|percent| percentile(samples.iter().map(|own| own[it]), percent)));
        let ratio = p50 / watch;
        println!(
            "  {name}: write to verdict p50 {p50:.1} ms ({ratio:.1} times its watch event, {watch:.1} ms), p99 {p99:.1} ms"
        );
        Ok(json!({"watchP50Ms": watch, "p50Ms": p50, "p99Ms": p99, "p50Ratio": ratio}))
    }

    /// Sends the first datagram of one new flow after another. Over veths it has arrived, or not, when the call returns.
    fn changed_at(&self, is_open: bool) -> Result<Instant> {
        setns(&self.pod, CloneFlags::CLONE_NEWNET)?;
        let (target, started): (SocketAddr, _) = (self.witness.local_addr()?, Instant::now());
        loop {
            match UdpSocket::bind("0.0.0.0:0")?.send_to(b".", target) {
                Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error.into()),
                _ => {}
            }
            let tried = Instant::now();
            thread::sleep(BETWEEN_PROBES);
            let arrived = std::iter::from_fn(|| self.witness.recv(&mut [0]).ok()).count() > 0;
            if arrived == is_open && self.stands(is_open, target)? {
                return Ok(tried);
            }
            ensure!(started.elapsed() < Duration::from_secs(60), "the verdict has not changed");
        }
    }

    /// A datagram that was only late must not pass for a refused one.
    fn stands(&self, is_open: bool, target: SocketAddr) -> Result<bool> {
        for wait in [BETWEEN_PROBES, BETWEEN_PROBES, SETTLED] {
            // A refusal is an error, and shows as silence.
            UdpSocket::bind("0.0.0.0:0")?.send_to(b".", target).ok();
            thread::sleep(wait);
            if (std::iter::from_fn(|| self.witness.recv(&mut [0]).ok()).count() > 0) != is_open {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
