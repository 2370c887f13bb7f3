//! Postern's tables among the node's other users of nftables.

use std::time::Duration;

use anyhow::Result;
use postern_e2e::cluster::{self, NODES, on_host};
use postern_e2e::protocol::Style;
use postern_e2e::{Caller, Object, Server, Tenant, eventually, postern};
use serde_json::json;

use super::{Restricted, wait_until_unrestricted};
use crate::{ALSO_LISTED, LISTED, UNLISTED};

#[test]
fn flushing_the_ruleset_or_deleting_a_table_lets_nothing_through() -> Result<()> {
    const NODE: &str = "gateway-1";
    let _turn = cluster::exclusive();
    let scene = Restricted::new("flush", NODE)?;
    let before = scene.forbidden.received()?;
    let clock = scene.user.flows(Style::Steady, scene.allowed.at(LISTED))?;
    for caller in scene.callers() {
        caller.flows(Style::Reconnecting, scene.forbidden.at(UNLISTED))?;
    }

    let _others = cluster::flush_ruleset(NODE)?;
    assert_eq!(postern::table(NODE, "pod_masquerade")?, None);
    for verb in ["flush", "delete"] {
        let refusal = on_host(NODE, &["nft", verb, "table", "inet", "tenant_egress"]);
        assert!(refusal.as_ref().is_err_and(|error| error.to_string().contains("not permitted")), "{refusal:?}");
    }

    clock[0].carries_on_for(Duration::from_secs(1))?;
    scene.pod.reaches(scene.allowed.at(LISTED))?;
    scene.forbidden.has_heard_nothing_since(before)
}

#[test]
fn deleting_a_rule_stops_its_flows_within_a_second_and_the_last_leaves_no_table() -> Result<()> {
    let _turn = cluster::exclusive();
    let (scene, server) = (Restricted::new("last", "web-1")?, Server::outside()?);
    let second = scene.tenant.allow("second", json!({"cidrs": ALSO_LISTED}))?;
    let policy = scene.tenant.govern("any", json!({"default": "Allow"}))?;
    for table in ["tenant_egress", "forwarding_policy"] {
        assert!(postern::table("web-1", table)?.is_some(), "{table} is missing");
    }
    let traffic = scene.start_traffic()?;
    for caller in scene.callers() {
        caller.flows(Style::Steady, server.at(ALSO_LISTED))?;
    }

    second.delete()?;
    traffic.allowed[0].carries_on_for(Duration::from_secs(1))?;
    let before = server.received()?;
    traffic.allowed[0].carries_on_for(Duration::from_secs(1))?;
    server.has_heard_nothing_since(before)?;
    traffic.was_undisturbed()?;

    scene.rule.delete()?;
    policy.delete()?;
    scene.callers().iter().try_for_each(|caller| caller.comes_to_reach(server.at(UNLISTED)))?;
    for node in NODES {
        wait_until_unrestricted(node)?;
        eventually(|| postern::table(node, "forwarding_policy")?.map_or(Ok(()), |table| anyhow::bail!(table)))?;
    }
    Ok(())
}

#[test]
fn denying_every_caller_leaves_the_nodes_kube_system_dns_and_postern_working() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server) = (Tenant::new("deny-all")?, Server::outside()?);
    let pod = tenant.pod("web", "web-1")?;
    let (_object, user) = tenant.claim_uid("web-1")?;
    let name = format!("{}.example", tenant.name);
    postern_e2e::dns::publish(&name, &postern_e2e::dns::record(LISTED))?;
    pod.comes_to_reach(server.at(LISTED))?;
    user.reaches(server.at(LISTED))?;

    let policy = Object::new("ForwardingPolicy", None, &tenant.name);
    policy.enforce(json!({"default": "Deny", "existingConnections": "Cut"}))?;
    for caller in [&*pod, &user] {
        caller.is_refused(server.at(LISTED))?;
        // CoreDNS, a pod in kube-system, has to ask the resolver beyond it for this name.
        assert_eq!(caller.look_up(&name)?.len(), 2);
    }
    for node in NODES {
        Caller::on_host(node, 0)?.reaches(server.at(LISTED))?;
    }

    // New pods must reach the API server afresh. A new rule then shows that the whole loop works.
    postern::system_kubectl(&["delete", "pods", "--all"])?;
    postern::wait_until_running()?;
    let rule = json!({"name": "listed", "action": "Allow", "target": {"cidrs": LISTED}});
    policy.enforce(json!({"default": "Deny", "rules": [rule]}))?;
    pod.reaches(server.at(LISTED))?;
    cluster::kubectl(&["wait", "nodes", "--all", "--for=condition=Ready", "--timeout=0"]).map(drop)
}
