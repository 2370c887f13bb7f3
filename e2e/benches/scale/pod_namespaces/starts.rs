//! Whether a new pod gets out, and how much later its first instruction runs.

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::{self, NODES};
use postern_e2e::postern::NAMESPACE;
use postern_e2e::{Server, Tenant, eventually};
use serde_json::{Value, json};

use crate::latency::percentile;
use crate::new_pods::{ALLOWED, Rounds};

pub fn measure(api: &Api, count: usize) -> Result<Value> {
    let (tenant, rounds) = (Tenant::new("restricted")?, Rounds { api, count, allowed: Server::outside()? });
    println!("{count} new pods in each round:");
    let with_no_rule = rounds.escapes(&tenant, "with no rule")?;
    ensure!(with_no_rule == count, "some pods do not get out even with no rule, so the next round would show nothing");
    tenant.allow("listed", json!({"cidrs": [ALLOWED]}))?;
    let with_a_rule = rounds.escapes(&tenant, "with a rule")?;
    ensure!(with_a_rule == 0, "a restricted pod got out");

    let restricted = first_instructions(api, &tenant, count, json!({}))?;
    cluster::helm(&["uninstall", "postern", "--namespace", NAMESPACE, "--wait", "--timeout=180s"])?;
    // containerd still requires the plugin.
    let absent = first_instructions(api, &tenant, count, json!({"starts-without-daemon.postern.dev": "true"}))?;
    let added = restricted - absent;
    println!(
        "  creation to first instruction: p50 {restricted:.0} ms, and {absent:.0} ms without Postern ({added:+.0} ms, target 50)"
    );
    Ok(json!({
        "pods": count, "gotOut": {"noRule": with_no_rule, "rule": with_a_rule},
        "p50Ms": restricted, "absentP50Ms": absent, "addedP50Ms": added,
    }))
}

/// The median time in milliseconds, of pods that start one at a time. The runtime stamps each one's first line of output.
fn first_instructions(api: &Api, tenant: &Tenant, count: usize, annotations: Value) -> Result<f64> {
    let mut samples = Vec::new();
    for (number, node) in NODES.into_iter().cycle().take(count).enumerate() {
        let (name, is_running) = (format!("timed-{number}"), |pod: &Value| pod["status"]["phase"] == "Running");
        let mut pod = tenant.pod_manifest(&name, node);
        pod["metadata"]["annotations"] = annotations.clone();
        pod["spec"]["containers"][0]["command"] = json!(["sh", "-c", "echo; exec sleep 3600"]);
        if number == 0 {
            // The API server takes a moment to forget the chart's admission policies.
            eventually(|| cluster::apply_with(&["--dry-run=server"], &pod))?;
        }
        let created = Timestamp::now();
        api.send(Call::create(&pod))?;
        api.watch(&pod)?.until(is_running)?;
        let log = tenant.kubectl(&["logs", "--timestamps", &name])?;
        let started: Timestamp = log.split_whitespace().next().context("the pod has printed nothing")?.parse()?;
        samples.push(created.duration_until(started).as_secs_f64() * 1000.0);
    }
    tenant.kubectl(&["delete", "pods", "--all", "--grace-period=1", "--timeout=300s"])?;
    Ok(percentile(samples, 50))
}
