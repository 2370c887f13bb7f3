//! What rules inside pods cost on Cilium, beside Cilium's own policies in the same run.

mod starts;
mod verdicts;

use std::fs;

use anyhow::{Context, Result};
use postern_e2e::api::{Api, Call};
use postern_e2e::cluster::on_host;
use postern_e2e::postern::Instance;
use postern_e2e::{Object, Tenant};
use serde_json::{Value, json};

use self::verdicts::Probe;
use crate::footprint::mebibytes;
use crate::latency::NODE;
use crate::tenants::WRITERS;

const TENANTS: usize = 11;
const PODS_EACH: usize = 10;
const PODS: usize = TENANTS * PODS_EACH;

pub fn measure(api: &Api, new_pods: usize) -> Result<Value> {
    Ok(json!({"fullNode": on_a_full_node(api)?, "starts": starts::measure(api, new_pods)?}))
}

/// Ten ranges, of which the first holds the probe's target if `is_open`.
fn ranges(is_open: bool) -> Vec<String> {
    let first = if is_open { "192.0.2.0/24" } else { "203.0.113.0/24" };
    [first.to_owned()].into_iter().chain((1..10).map(|n| format!("10.1.{}.0/24", 2 * n))).collect()
}

/// All of the machine's that cannot be paged out or reclaimed, in KiB.
fn kernel_memory() -> Result<f64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let field = |name: &str| {
        text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<f64>().ok())
    };
    ["SUnreclaim:", "Percpu:", "VmallocUsed:"].into_iter().map(|name| field(name).context(name)).sum()
}

fn on_a_full_node(api: &Api) -> Result<Value> {
    let label = json!({"benchmark": "full-node"});
    let tenants =
        (0..TENANTS).map(|_| Tenant::with("full", label.clone(), |_| Vec::new())).collect::<Result<Vec<_>>>()?;
    for tenant in &tenants {
        api.send_all((0..PODS_EACH).map(|n| Call::create(&tenant.pod_manifest(&format!("pod-{n}"), NODE))), WRITERS)?;
        tenant.kubectl(&["wait", "pods", "--all", "--for=condition=Ready", "--timeout=300s"])?;
    }
    let last = &tenants[TENANTS - 1];
    let pods = (0..PODS_EACH).map(|n| last.pod(&format!("pod-{n}"), NODE)).collect::<Result<Vec<_>>>()?;
    let probe = Probe::new(api, &pods)?;

    let before = kernel_memory()?;
    for tenant in &tenants {
        tenant.allow("ranges", json!({"cidrs": ranges(true)}))?;
    }
    let per_pod = (kernel_memory()? - before) / PODS as f64;
    println!(
        "{PODS} restricted pods of {TENANTS} tenants on one node, each with {per_pod:.0} KiB of the kernel's memory:"
    );
    let rule = probe.changes("a TenantEgressRule", |it| last.rule("ranges").manifest(json!({"cidrs": ranges(it)})))?;
    let policy = Object::new("ForwardingPolicy", None, "all");
    let policy_spec = |is_open: bool| {
        let rules = json!([{"action": "Allow", "target": {"cidrs": ranges(is_open)}}]);
        json!({"namespaceSelector": {"matchLabels": label}, "default": "Deny", "rules": rules})
    };
    policy.enforce(policy_spec(true))?;
    let over_all = probe.changes("a ForwardingPolicy over all of them", |it| policy.manifest(policy_spec(it)))?;
    let [daemon, daemon_peak] = mebibytes(NODE, &Instance::daemon(NODE)?.pid()?)?;
    policy.delete()?;
    tenants.iter().try_for_each(|tenant| tenant.rule("ranges").delete())?;

    let cilium_policy = |tenant: &Tenant, is_open: bool| {
        json!({
            "apiVersion": "cilium.io/v2", "kind": "CiliumNetworkPolicy", "metadata": {"name": "ranges", "namespace": tenant.name},
            "spec": {"endpointSelector": {}, "egress": [{"toCIDR": ranges(is_open)}]},
        })
    };
    api.send_all(tenants.iter().map(|tenant| Call::create(&cilium_policy(tenant, true))), WRITERS)?;
    let of_cilium = probe.changes("a CiliumNetworkPolicy", |is_open| cilium_policy(last, is_open))?;
    let [agent, _] = mebibytes(NODE, &on_host(NODE, &["busybox", "pidof", "cilium-agent"])?)?;
    println!(
        "  daemon {daemon:.1} MiB (peak {daemon_peak:.1}), {:.2} times Cilium's agent ({agent:.1} MiB)",
        daemon / agent
    );
    for tenant in &tenants {
        tenant.kubectl(&["delete", "pods", "--all", "--grace-period=1", "--timeout=300s"])?;
    }
    Ok(json!({
        "pods": PODS, "kernelKiBPerPod": per_pod, "rule": rule, "policyOverAll": over_all, "ciliumPolicy": of_cilium,
        "daemonMiB": daemon, "daemonPeakMiB": daemon_peak, "ciliumAgentMiB": agent,
    }))
}
