//! From a write of a rule to its watch event, to the first changed verdict on a real packet, and to Ready.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::unistd::{Uid, setfsuid};
use postern_e2e::api::{Api, Call, Watch};
use postern_e2e::protocol::{Outcome, Protocol};
use postern_e2e::{Caller, Object, Server, cluster};
use serde_json::{Value, json};

use crate::tenants;

pub const NODE: &str = "web-1";
const ADDRESS: [u8; 4] = [192, 0, 2, 10];
const BETWEEN_PROBES: Duration = Duration::from_micros(200);

/// In milliseconds after the write was sent.
pub struct Latency {
    pub watch: f64,
    pub verdict: f64,
    pub ready: f64,
}

/// One of a tenant's ten CIDRs, which each change opens or withdraws.
pub struct Door<'a> {
    api: &'a Api,
    tenant: u32,
    open: bool,
    watch: Watch,
    user: Caller,
    server: Server,
}

impl<'a> Door<'a> {
    pub fn of(api: &'a Api, tenant: u32) -> Result<Self> {
        let watch = api.watch(&tenants::rule(tenant, ""))?;
        watch.until(Object::is_ready)?;
        let (user, server) = (Caller::on_host(NODE, tenants::uid(tenant))?, Server::outside()?);
        let open = user.attempt(Protocol::Udp, server.at([ADDRESS.into()])[0])?.outcome == Outcome::Connected;
        Ok(Self { api, tenant, open, watch, user, server })
    }

    pub fn change(&mut self) -> Result<Latency> {
        self.open = !self.open;
        let (uid, open, [target]) = (tenants::uid(self.tenant), self.open, self.server.at([ADDRESS.into()]));
        let write = Call::patch(&tenants::rule(self.tenant, if open { "192.0.2.0/24" } else { "203.0.113.0/24" }));
        let prober = thread::spawn(move || first_verdict(uid, target, open));

        let sent = Instant::now();
        let generation = self.api.send(write)?["metadata"]["generation"].take();
        let (seen, _) = self.watch.until(|rule| rule["metadata"]["generation"] == generation)?;
        let (ready, _) = self.watch.until(Object::is_ready)?;
        let verdict = prober.join().expect("the prober panicked")?;
        ensure!(verdict > sent, "the verdict changed before the rule did");
        self.user.expect(if open { Outcome::Connected } else { Outcome::Refused }, Protocol::Udp, target)?;
        // Each later change would cut or free all of the probes' flows again. One that has none to forget fails.
        cluster::on_host(NODE, &["conntrack", "--delete", "--dst", &target.ip().to_string()]).ok();
        let [watch, verdict, ready] = [seen, verdict, ready].map(|time| milliseconds(time - sent));
        Ok(Latency { watch, verdict, ready })
    }
}

/// Sends the first datagram of one new flow after another. The kernel's refusal is the error of that very call.
fn first_verdict(uid: u32, target: SocketAddr, passes: bool) -> Result<Instant> {
    cluster::enter_network(NODE)?;
    setfsuid(Uid::from_raw(uid));
    let started = Instant::now();
    loop {
        let passed = match UdpSocket::bind("0.0.0.0:0")?.send_to(b".", target) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => false,
            sent => sent.map(|_| true)?,
        };
        if passed == passes {
            return Ok(Instant::now());
        }
        ensure!(started.elapsed() < Duration::from_secs(60), "the verdict has not changed");
        // The error stays below 2%, and a slow change is not slowed further by thousands of flows.
        thread::sleep(BETWEEN_PROBES.max(started.elapsed() / 50));
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

/// By nearest rank, so 100 gives the largest.
pub fn percentile(samples: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut sorted = Vec::from_iter(samples);
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

pub struct Latencies(pub Vec<Latency>);

impl Latencies {
    /// Prints them too.
    pub fn report(&self) -> Value {
        let of = |figure: fn(&Latency) -> f64| [50, 99, 100].map(|it| percentile(self.0.iter().map(figure), it));
        let baseline = of(|it| it.watch);
        let row = |name: &str, [p50, p99, longest]: [f64; 3]| {
            let ratios = [p50 / baseline[0], p99 / baseline[1]];
            println!(
                "  write to {name:<11} p50 {p50:6.1} ms ({:4.1} times), p99 {p99:6.1} ms ({:4.1} times), longest {longest:.0} ms",
                ratios[0], ratios[1],
            );
            json!({"p50Ms": p50, "p99Ms": p99, "longestMs": longest, "p50Ratio": ratios[0], "p99Ratio": ratios[1]})
        };
        json!({
            "changes": self.0.len(),
            "watch": row("watch event", baseline),
            "verdict": row("verdict", of(|it| it.verdict)),
            "ready": row("Ready", of(|it| it.ready)),
        })
    }
}
