//! Memory, and what an idle cluster costs.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use postern_e2e::cluster::on_host;
use postern_e2e::eventually;
use postern_e2e::postern::{Instance, api_writes, metric};
use serde_json::{Value, json};

const NODE: &str = "web-1";
const QUIET: Duration = Duration::from_secs(3);
const IDLE: Duration = Duration::from_secs(60);

/// Resident now, and at most so far.
pub fn mebibytes(node: &str, pid: &str) -> Result<[f64; 2]> {
    let status = on_host(node, &["cat", &format!("/proc/{}/status", pid.trim())])?;
    let field = |name: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        anyhow::Ok(value.with_context(|| format!("no {name}"))?.parse::<f64>()? / 1024.0)
    };
    Ok([field("VmRSS:")?, field("VmHWM:")?])
}

fn of(instance: &Instance) -> Result<[f64; 2]> {
    mebibytes(&instance.node, &instance.pid()?)
}

pub fn memory() -> Result<Value> {
    let ([daemon, daemon_peak], [operator, operator_peak]) = (of(&Instance::daemon(NODE)?)?, of(&Instance::leader()?)?);
    let [kube_proxy, _] = mebibytes(NODE, &on_host(NODE, &["busybox", "pidof", "kube-proxy"])?)?;
    let ratio = daemon / kube_proxy;
    println!("  daemon {daemon:.1} MiB (peak {daemon_peak:.1}), {ratio:.2} times kube-proxy ({kube_proxy:.1} MiB)");
    println!("  operator {operator:.1} MiB (peak {operator_peak:.1})");
    Ok(json!({
        "daemonMiB": daemon, "daemonPeakMiB": daemon_peak, "kubeProxyMiB": kube_proxy, "ratio": ratio,
        "operatorMiB": operator, "operatorPeakMiB": operator_peak,
    }))
}

/// A new process takes everything in at once.
pub fn memory_after_a_restart() -> Result<Value> {
    let daemon = Instance::daemon(NODE)?;
    daemon.signal("SIGKILL")?;
    daemon.wait_for_restart()?;
    let [now, peak] = of(&Instance::daemon(NODE)?)?;
    println!("a daemon that has taken over from a killed one: {now:.1} MiB (peak {peak:.1})");
    Ok(json!({"daemonMiB": now, "daemonPeakMiB": peak}))
}

pub fn idle() -> Result<Value> {
    let (leader, daemons) = (Instance::leader()?, Instance::daemons()?);
    // The leader's own count adds its Events and Secrets.
    let writes =
        || anyhow::Ok(api_writes()? + metric(&leader.http_get("/metrics")?, "postern_operator_writes_total", &[]));
    let ticks = || [&leader].into_iter().chain(&daemons).map(Instance::cpu_ticks).collect::<Result<Vec<_>>>();
    // The last denials are still on their way into a FlowLog.
    eventually(|| {
        let before = writes()?;
        thread::sleep(QUIET);
        ensure!(writes()? == before, "the cluster has not come to rest");
        Ok(())
    })?;
    let (writes_before, ticks_before, started) = (writes()?, ticks()?, Instant::now());
    thread::sleep(IDLE);
    let seconds = started.elapsed().as_secs_f64();
    // A tick in each second is one per cent of a core.
    let shares = Vec::from_iter(ticks()?.iter().zip(ticks_before).map(|(now, before)| (now - before) as f64 / seconds));
    let (writes, operator, daemon) =
        (writes()? - writes_before, shares[0], shares[1..].iter().copied().fold(0.0, f64::max));
    println!(
        "idle for {IDLE:?}: {writes} writes; of a core, the leader {operator:.2}% and the busiest daemon {daemon:.2}%"
    );
    Ok(json!({"seconds": seconds, "writes": writes, "operatorPercent": operator, "daemonPercent": daemon}))
}
