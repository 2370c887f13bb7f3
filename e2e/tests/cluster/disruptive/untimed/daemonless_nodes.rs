//! Nodes that can run no daemon concern only the tenants that have a pod there.

use std::time::Duration;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use postern_e2e::cluster::{self, Undo, kubectl, text};
use postern_e2e::{Object, Tenant, postern, within};
use serde_json::{Value, json};

use crate::{ALSO_LISTED, LISTED};

/// Waits for a check, and meanwhile does what a kubelet does to keep its Node Ready. A node that is not Ready would
/// hold nothing back in any case.
fn while_ready(node: &str, mut check: impl FnMut() -> Result<()>) -> Result<()> {
    within(Duration::from_secs(30), || {
        let ready = json!({"type": "Ready", "status": "True", "lastHeartbeatTime": format!("{:.0}", Timestamp::now())});
        let patch = json!({"status": {"conditions": [ready]}}).to_string();
        kubectl(&["patch", "node", node, "--subresource=status", "--patch", &patch])?;
        check()
    })
}

fn is_ready_on_the_other_nodes(rule: &Object) -> Result<()> {
    let rule = rule.get()?;
    let nodes = json!({"desired": 4, "applied": 4, "failed": 0, "unreachable": 0});
    ensure!(Object::is_ready(&rule) && rule["status"]["nodes"] == nodes, "{}", rule["status"]);
    Ok(())
}

fn concerns_only_tenants_with_a_pod_there(node: &str, labels: Value) -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, other) = (Tenant::new("stray")?, Tenant::new("elsewhere")?);
    let _leave = Undo(|| {
        kubectl(&["delete", "node", node])?;
        postern::system_kubectl(&["delete", "pods", "--force", &format!("--field-selector=spec.nodeName={node}")])?;
        postern::wait_until_running()
    });
    cluster::apply(&json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": node, "labels": labels}}))?;
    while_ready(node, || Ok(()))?;
    let (rule, others_rule) = (tenant.rule("listed"), other.rule("listed"));
    rule.apply(json!({"cidrs": LISTED}))?;
    while_ready(node, || is_ready_on_the_other_nodes(&rule))?;

    cluster::apply(&tenant.pod_manifest("runaway", node))?;
    let running = json!({"status": {"phase": "Running", "podIP": "10.244.200.2", "podIPs": [{"ip": "10.244.200.2"}]}});
    tenant.kubectl(&["patch", "pod", "runaway", "--subresource=status", "--patch", &running.to_string()])?;
    while_ready(node, || {
        let status = rule.status()?;
        let ready = Object::condition(&status, "Ready");
        let message = text(&ready["message"])?;
        ensure!(ready["reason"] == "NotEnforced" && message.contains("runaway") && message.contains(node), "{status}");
        Ok(())
    })?;
    others_rule.apply(json!({"cidrs": ALSO_LISTED}))?;
    while_ready(node, || is_ready_on_the_other_nodes(&others_rule))?;

    tenant.kubectl(&["delete", "pod", "runaway", "--force"])?;
    while_ready(node, || is_ready_on_the_other_nodes(&rule))?;
    let pending = postern::system_kubectl(&["get", "pods", "--field-selector=status.phase=Pending", "--output=name"])?;
    assert_eq!(pending, "", "a pod of Postern's waits for {node}");
    Ok(())
}

#[test]
fn a_windows_node_concerns_only_the_tenants_that_have_a_pod_there() -> Result<()> {
    concerns_only_tenants_with_a_pod_there("windows-1", json!({"kubernetes.io/os": "windows"}))
}

#[test]
fn a_node_that_the_chart_leaves_out_concerns_only_the_tenants_that_have_a_pod_there() -> Result<()> {
    let labels = json!({"kubernetes.io/os": "linux", "eks.amazonaws.com/compute-type": "fargate"});
    concerns_only_tenants_with_a_pod_there("fargate-1", labels)
}
