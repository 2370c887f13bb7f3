//! From a write to the changed verdict, as the far end sees it. Cilium drops in silence, so the sender cannot tell.

use std::fs::File;
use std::io::ErrorKind;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU32, Ordering};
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
    /// The network namespaces of the pods, which take turns.
    pods: Vec<File>,
    /// How many datagrams have been sent. No two have one port, since the second would belong to an older flow.
    sent: AtomicU32,
    witness: UdpSocket,
}

impl<'a> Probe<'a> {
    pub fn new(api: &'a Api, pods: &[Pod]) -> Result<Self> {
        let bind = || cluster::enter_network("outside").and_then(|()| Ok(UdpSocket::bind((ALLOWED, 0))?));
        let witness = thread::spawn(bind).join().expect("binding panicked")?;
        witness.set_nonblocking(true)?;
        let node = std::fs::read_to_string(cluster::state_dir().join("run").join(NODE).join("pid"))?;
        let open = |pod: &Pod| Ok(File::open(format!("/proc/{}/root/proc/{}/ns/net", node.trim(), pod.pid()?))?);
        Ok(Self { api, pods: pods.iter().map(open).collect::<Result<_>>()?, sent: AtomicU32::new(0), witness })
    }

    /// `manifest` gives an object that exists and is open, as it is when it opens the target or not. Prints the figures too.
    pub fn changes(&self, name: &str, manifest: impl Fn(bool) -> Value) -> Result<Value> {
        let (watch, mut samples) = (self.api.watch(&manifest(true))?, Vec::new());
        for (pod, is_open) in self.pods.iter().flat_map(|pod| [(pod, false), (pod, true)]).cycle().take(CHANGES) {
            samples.push(thread::scope(|scope| {
                let prober = scope.spawn(|| self.changed_at(pod, is_open));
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

    fn changed_at(&self, pod: &File, is_open: bool) -> Result<Instant> {
        setns(pod, CloneFlags::CLONE_NEWNET)?;
        let started = Instant::now();
        loop {
            let tried = Instant::now();
            // A datagram that was only late must not pass for a refused one.
            let mut stands = true;
            for wait in [BETWEEN_PROBES, BETWEEN_PROBES, BETWEEN_PROBES, SETTLED] {
                stands = stands && self.arrives(wait)? == is_open;
            }
            if stands {
                return Ok(tried);
            }
            ensure!(started.elapsed() < Duration::from_secs(60), "the verdict has not changed");
        }
    }

    /// Sends the first datagram of a new flow, and looks for it after `wait`.
    fn arrives(&self, wait: Duration) -> Result<bool> {
        let port = 1024 + (self.sent.fetch_add(1, Ordering::Relaxed) % 64_000) as u16;
        match UdpSocket::bind(("0.0.0.0", port))?.send_to(b".", self.witness.local_addr()?) {
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error.into()),
            _ => thread::sleep(wait),
        }
        Ok(std::iter::from_fn(|| self.witness.recv(&mut [0]).ok()).count() > 0)
    }
}
