//! Nodes that join, fail or leave.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, Undo, kubectl, text};
use postern_e2e::postern::{self, Instance};
use postern_e2e::{Object, Tenant};
use serde_json::json;

use super::Restricted;
use crate::{ALSO_LISTED, LISTED, UNLISTED};

/// A node that runs neither DNS nor an operator, which the test would otherwise take down too.
pub fn spare_node() -> Result<&'static str> {
    let operators = Instance::operators()?;
    let spare = ["gateway-1", "db-1", "web-1"].into_iter().find(|node| operators.iter().all(|pod| pod.node != *node));
    spare.ok_or(anyhow::anyhow!("every node runs an operator"))
}

/// When the result is dropped, it waits for the node and its daemon to be back.
fn stop_kubelet(node: &'static str) -> Result<impl Sized> {
    let recovery = Undo(move || {
        kubectl(&["wait", "node", node, "--for=condition=Ready", "--timeout=60s"])?;
        postern::wait_until_running()
    });
    Ok((cluster::stop_service(node, "kubelet")?, recovery))
}

/// Returns once the node's report has gone too. The Node is made again when the result is dropped.
fn delete_node(node: &'static str) -> Result<impl Sized> {
    let saved = cluster::get(&["node", node])?;
    let rejoin = Undo(move || {
        let (labels, ranges) = (&saved["metadata"]["labels"], &saved["spec"]["podCIDRs"]);
        let spec = json!({"podCIDR": ranges[0], "podCIDRs": ranges});
        cluster::apply(
            &json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": node, "labels": labels}, "spec": spec}),
        )
    });
    kubectl(&["get", "nodereports.postern.dev", node])?;
    kubectl(&["delete", "node", node])?;
    kubectl(&["wait", "nodereports.postern.dev", node, "--for=delete", "--timeout=60s"])?;
    Ok(rejoin)
}

#[test]
fn a_tenants_service_follows_its_node_as_that_joins_gets_a_role_and_leaves() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, node) = (Tenant::new("newcomer")?, "newcomer");
    let object = tenant.object();
    let says = |message: &str| {
        postern_e2e::eventually(|| {
            let status = object.status()?;
            ensure!(text(&Object::condition(&status, "Ready")["message"])?.contains(message), "{status}");
            Ok(status)
        })
    };
    object.apply(json!({"uid": tenant.uid, "services": [{"name": "mysql", "node": node, "port": 3306}]}))?;
    says("there is no node newcomer")?;

    let leave = Undo(|| {
        kubectl(&["delete", "node", node])?;
        // A DaemonSet counts its nodes again only when one of its pods changes.
        postern::system_kubectl(&["delete", "pods", "--field-selector=status.phase=Pending"])?;
        postern::wait_until_running()
    });
    let metadata = json!({"name": node, "labels": {"kubernetes.io/os": "linux"}});
    cluster::apply(&json!({"apiVersion": "v1", "kind": "Node", "metadata": metadata}))?;
    says("newcomer has no label")?;
    kubectl(&["label", "node", node, "postern.dev/role=database"])?;
    let status = says("in force on 4 of 5 nodes; 1 unreachable")?;
    let address = text(&status["services"][0]["address"])?;
    let route = cluster::on_host("web-1", &["ip", "-6", "route", "show", "proto", "214", "to", "match", address])?;
    assert_ne!(route, "");

    drop(leave);
    says("there is no node newcomer").map(drop)
}

mod patient {
    use super::*;

    #[test]
    fn ready_waits_for_a_silent_node_until_it_is_not_ready_and_a_deleted_nodes_report_goes() -> Result<()> {
        let _turn = cluster::exclusive();
        let (tenant, node) = (Tenant::new("node-loss")?, spare_node()?);
        let (_object, _user) = tenant.claim_uid("cache-1")?;
        let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
        let daemon = Instance::daemon(node)?;
        let nodes = |desired, applied, unreachable| json!({"desired": desired, "applied": applied, "failed": 0, "unreachable": unreachable});

        let kubelet = stop_kubelet(node)?;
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

        let rejoin = delete_node(node)?;
        rule.enforce(json!({"cidrs": LISTED}))?;
        assert_eq!(rule.status()?["nodes"], nodes(3, 3, 0));

        drop((rejoin, kubelet));
        rule.enforce(json!({"cidrs": ALSO_LISTED}))?;
        assert_eq!(rule.status()?["nodes"], nodes(4, 4, 0));
        Ok(())
    }
}

mod untimed {
    use super::*;

    #[test]
    fn a_machine_whose_node_is_deleted_under_its_daemon_stays_restricted() -> Result<()> {
        let _turn = cluster::exclusive();
        let node = spare_node()?;
        let scene = Restricted::new("node-gone", node)?;
        let _kubelet = stop_kubelet(node)?;
        let _rejoin = delete_node(node)?;
        // This shows that the daemon is alive, and has acted since.
        scene.rule.enforce(json!({"cidrs": ALSO_LISTED}))?;
        scene.user.comes_to_reach(scene.allowed.at(ALSO_LISTED))?;
        scene.user.is_refused(scene.forbidden.at(UNLISTED))
    }
}
