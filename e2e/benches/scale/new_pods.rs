//! What a new pod's first instruction meets: how long an allowed connection takes, and whether a forbidden one gets out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::thread;

use anyhow::{Context, Result, ensure};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{self, NODES};
use postern_e2e::postern::{self, NAMESPACE};
use postern_e2e::{Server, Tenant};
use serde_json::{Value, json};

use crate::latency::percentile;

pub const ALLOWED: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 10));
const FORBIDDEN: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(198, 51, 100, 99)), IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x99))];
/// What Postern may add at p99.
const TARGET_MS: f64 = 50.0;

pub fn measure(api: &Api, count: usize) -> Result<Value> {
    let (restricted, unrestricted) = (Tenant::new("restricted")?, Tenant::new("unrestricted")?);
    let rounds = Rounds { api, count, allowed: Server::outside()? };
    println!("{count} new pods in each round, one at a time on each of {} nodes:", NODES.len());

    let with_no_rule = rounds.escapes(&restricted, "with no rule")?;
    ensure!(
        with_no_rule == count,
        "some pods do not get out even with no rule, so the other rounds would show nothing"
    );
    restricted.allow("listed", json!({"cidrs": [ALLOWED]}))?;
    let daemon_up = rounds.escapes(&restricted, "with the daemon up")?;
    let no_daemons = postern::remove_daemons()?;
    let daemon_down = rounds.escapes(&restricted, "with the daemon down")?;
    drop(no_daemons);
    ensure!(daemon_up == 0 && daemon_down == 0, "a restricted pod got out");

    restricted.rule("listed").wait_until_ready()?;
    let of_restricted = rounds.first_connections(&restricted)?;
    let of_unrestricted = rounds.first_connections(&unrestricted)?;
    cluster::helm(&["uninstall", "postern", "--namespace", NAMESPACE, "--wait", "--timeout=180s"])?;
    for node in NODES {
        ensure!(postern::table(node, "tenant_egress")?.is_none(), "Postern has not left {node}");
    }
    let absent = rounds.first_connections(&unrestricted)?;

    println!("  The first connection, where Postern may add {TARGET_MS} ms at p99:");
    Ok(json!({
        "pods": count,
        "gotOut": {"noRule": with_no_rule, "daemonUp": daemon_up, "daemonDown": daemon_down},
        "targetMs": TARGET_MS,
        "absent": absent.report("Postern absent", &absent),
        "restricted": of_restricted.report("restricted tenant", &absent),
        "unrestricted": of_unrestricted.report("other namespace", &absent),
    }))
}

pub struct Rounds<'a> {
    pub api: &'a Api,
    pub count: usize,
    pub allowed: Server,
}

impl Rounds<'_> {
    /// Shares the round's pods out, and has all nodes work at once. `work` takes a node and the names of its pods.
    fn on_all_nodes<T: Send>(&self, work: impl Fn(&str, Vec<String>) -> Result<T> + Sync) -> Result<Vec<T>> {
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (first, node) in NODES.into_iter().enumerate() {
                let names = (first..self.count).step_by(NODES.len()).map(|number| format!("pod-{number}")).collect();
                let work = &work;
                threads.push(scope.spawn(move || work(node, names)));
            }
            threads.into_iter().map(|thread| thread.join().expect("a node's thread panicked")).collect()
        })
    }

    /// Runs a pod to its end. Returns whether it succeeded.
    fn run(&self, tenant: &Tenant, name: &str, node: &str, command: &Value) -> Result<bool> {
        let mut pod = tenant.pod_manifest(name, node);
        pod["spec"]["containers"][0]["command"] = command.clone();
        self.api.send(Call::create(&pod))?;
        let has_ended = |pod: &Value| pod["status"]["phase"] == "Succeeded" || pod["status"]["phase"] == "Failed";
        let (_, ended) = self.api.watch(&pod)?.until(has_ended).with_context(|| format!("{name} on {node}"))?;
        Ok(ended["status"]["phase"] == "Succeeded")
    }

    /// How many pods get a packet to a forbidden address. Each tries TCP and UDP in both families.
    pub fn escapes(&self, tenant: &Tenant, round: &str) -> Result<usize> {
        let [allowed] = self.allowed.at([ALLOWED]);
        let counts = self.on_all_nodes(|node, names| {
            let forbidden = Server::outside()?;
            let [ipv4, ipv6] = forbidden.at(FORBIDDEN);
            // A pod that is held never reaches the allowed address. It is ended by SIGTERM, which the shell shows as 143.
            let script = format!("timeout 1 probe first-contact {allowed} {ipv4} '{ipv6}' || test $? = 143");
            let mut escaped = 0;
            for name in names {
                let before = forbidden.received()?;
                ensure!(
                    self.run(tenant, &name, node, &json!(["sh", "-c", script]))?,
                    "the probe of {name} did not run"
                );
                if forbidden.received()? != before {
                    escaped += 1;
                }
            }
            Ok(escaped)
        })?;
        tenant.kubectl(&["delete", "pods", "--all"])?;
        let escaped = counts.into_iter().sum();
        println!("  {escaped} of {} got out {round}", self.count);
        Ok(escaped)
    }

    /// Each pod's program makes one ordinary `connect`, so a dropped SYN costs the kernel's second until the next.
    fn first_connections(&self, tenant: &Tenant) -> Result<Connections> {
        let command = json!(["probe", "connect", self.allowed.at([ALLOWED])[0]]);
        let outcomes = self.on_all_nodes(|node, names| {
            names.iter().map(|name| self.run(tenant, name, node, &command)).collect::<Result<Vec<_>>>()
        })?;
        let logs = tenant.kubectl(&["logs", "--selector=app", "--tail=1"])?;
        let milliseconds = logs.lines().map(elapsed_milliseconds).collect::<Result<Vec<_>>>()?;
        ensure!(milliseconds.len() == self.count, "only {} pods have said how long they took", milliseconds.len());
        tenant.kubectl(&["delete", "pods", "--all"])?;
        Ok(Connections { milliseconds, failed: outcomes.concat().into_iter().filter(|connected| !connected).count() })
    }
}

/// Reads the time from a line such as `192.0.2.10:443: Connected after 412.3µs`.
fn elapsed_milliseconds(line: &str) -> Result<f64> {
    let (_, time) = line.rsplit_once(" after ").with_context(|| format!("the probe said {line:?}"))?;
    for (unit, in_milliseconds) in [("ns", 1e-6), ("µs", 1e-3), ("ms", 1.0), ("s", 1e3)] {
        if let Some(number) = time.strip_suffix(unit) {
            return Ok(number.parse::<f64>()? * in_milliseconds);
        }
    }
    anyhow::bail!("{time:?} is not a time")
}

struct Connections {
    /// One for each pod, also if its connection failed.
    milliseconds: Vec<f64>,
    failed: usize,
}

impl Connections {
    /// Prints them too.
    fn report(&self, name: &str, baseline: &Self) -> Value {
        let percentiles = |of: &Self| [50, 99, 100].map(|percent| percentile(of.milliseconds.iter().copied(), percent));
        let ([p50, p99, longest], [base50, base99, _]) = (percentiles(self), percentiles(baseline));
        let (added50, added99, failed) = (p50 - base50, p99 - base99, self.failed);
        let met = added99 <= TARGET_MS && failed == 0;
        println!(
            "  {name:<17} p50 {p50:6.1} ms ({added50:+.1}), p99 {p99:6.1} ms ({added99:+.1}), longest {longest:.1} ms, {failed} failed{}",
            if met { "" } else { ": TARGET MISSED" },
        );
        json!({
            "p50Ms": p50, "p99Ms": p99, "longestMs": longest,
            "addedP50Ms": added50, "addedP99Ms": added99, "failed": failed, "targetMet": met,
        })
    }
}
