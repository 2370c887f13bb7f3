//! Nodes that fail or leave.

use anyhow::Result;
use postern_e2e::cluster::{self, Undo, kubectl};
use postern_e2e::postern::{self, Instance};
use postern_e2e::{Object, Tenant};
use serde_json::json;

use crate::{ALSO_LISTED, LISTED};

/// A node that runs neither DNS nor an operator, which the test would otherwise take down too.
fn spare_node() -> Result<&'static str> {
    let operators = Instance::operators()?;
    let spare = ["gateway-1", "db-1", "web-1"].into_iter().find(|node| operators.iter().all(|pod| pod.node != *node));
    spare.ok_or(anyhow::anyhow!("every node runs an operator"))
}

#[test]
fn ready_waits_for_a_silent_node_until_it_is_not_ready_and_a_deleted_nodes_report_goes() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, node) = (Tenant::new("node-loss")?, spare_node()?);
    let (_object, _user) = tenant.claim_uid("cache-1")?;
    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let (daemon, saved) = (Instance::daemon(node)?, cluster::get(&["node", node])?);
    let nodes = |desired, applied, unreachable| json!({"desired": desired, "applied": applied, "failed": 0, "unreachable": unreachable});

    let recovery = Undo(|| {
        kubectl(&["wait", "node", node, "--for=condition=Ready", "--timeout=60s"])?;
        postern::wait_until_running()
    });
    let kubelet = cluster::stop_service(node, "kubelet")?;
    daemon.signal("SIGKILL")?;
    rule.apply(json!({"cidrs": ALSO_LISTED}))?;
    let status = postern_e2e::eventually(|| {
        let status = rule.status()?;
        anyhow::ensure!(status["observedGeneration"] == 2 && status["nodes"]["applied"] == 3, "{status}");
        Ok(status)
    })?;
    assert_ne!(Object::condition(&status, "Ready")["status"], "True", "{status}");

    rule.wait_until_ready()?;
    assert_eq!(rule.status()?["nodes"], nodes(4, 3, 1));

    let rejoin = Undo(|| {
        let (labels, ranges) = (&saved["metadata"]["labels"], &saved["spec"]["podCIDRs"]);
        let spec = json!({"podCIDR": ranges[0], "podCIDRs": ranges});
        cluster::apply(
            &json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": node, "labels": labels}, "spec": spec}),
        )
    });
    kubectl(&["get", "nodereports.postern.dev", node])?;
    kubectl(&["delete", "node", node])?;
    kubectl(&["wait", "nodereports.postern.dev", node, "--for=delete", "--timeout=60s"])?;
    rule.enforce(json!({"cidrs": LISTED}))?;
    assert_eq!(rule.status()?["nodes"], nodes(3, 3, 0));

    drop((rejoin, kubelet, recovery));
    rule.enforce(json!({"cidrs": ALSO_LISTED}))?;
    assert_eq!(rule.status()?["nodes"], nodes(4, 4, 0));
    Ok(())
}
