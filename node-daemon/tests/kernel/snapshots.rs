//! The rules as `nft list` shows them, so that a diff shows what a change does to them.
//!
//! `UPDATE_SNAPSHOTS=1 scripts/guest-tests.sh --snapshots` writes the files in `snapshots/` again.

use std::path::Path;
use std::sync::Arc;
use std::{env, fs};

use postern_node::rules::applied::{BridgeState, LocalPeer, NodeState, TenantState, Update};
use postern_policy::SecretKey;
use postern_policy::private::{AddressPlan, Listener, Tenancy};
use serde_json::{from_value, json};

use crate::lab::{Daemon, Lab, node_state};
use crate::scenario::Scenario;

/// The tables with these names, each with its blocks and elements in a fixed order.
fn ruleset(updates: Vec<Update>, tables: &[&str]) -> String {
    let lab = Lab::new();
    Daemon::start(&lab.node, false).apply(updates);
    let mut text = String::new();
    for table in tables {
        let listed = lab.node.command("nft", &["--numeric-priority", &format!("list table {table}")], "");
        let body = listed.split_once("{\n").unwrap().1.trim_end().trim_end_matches('}').trim_end();
        let mut blocks = Vec::from_iter(body.split("\n\n").map(portable));
        blocks.sort_by_key(|block| (block.starts_with("\tchain"), block.clone()));
        text += &format!("table {table} {{\n{}\n}}\n", blocks.join("\n\n"));
    }
    text
}

/// Takes out of a set or a chain what depends on the kernel: the order of elements, how a packet is queued, and whether
/// a rule may change a header.
fn portable(block: &str) -> String {
    if let Some((definition, rest)) = block.split_once("\t\telements = {") {
        let mut elements = Vec::from_iter(rest.split([',', '}']).map(str::trim).filter(|it| !it.is_empty()));
        elements.sort_unstable();
        return format!("{definition}\t\telements = {{ {} }}\n\t}}", elements.join(",\n\t\t\t     "));
    }
    let rules =
        block.lines().filter(|line| !(line.contains("iifkind \"bridge\"") && line.contains("ct direction original")));
    let rules = rules.map(|line| match line.find("queue ").or(line.find("xt ")) {
        Some(start) => format!("{}queue", &line[..start]),
        None => line.to_owned(),
    });
    Vec::from_iter(rules).join("\n")
}

#[track_caller]
fn compare(name: &str, found: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/kernel/snapshots").join(name);
    if env::var_os("UPDATE_SNAPSHOTS").is_some() {
        fs::write(&file, found).unwrap();
    }
    let expected = fs::read_to_string(&file).unwrap();
    let first = expected.lines().zip(found.lines()).find(|(expected, found)| expected != found);
    assert!(expected == found, "{name} differs, first at {first:#?}: see the head of {}", file!());
}

fn with_rules() -> Scenario {
    Scenario::default()
        .with_rule(
            "acme",
            json!({"cidrs": ["192.0.2.0/24", "2001:db8::/64"], "ports": [{"port": 443, "protocol": "TCP"}]}),
        )
        .with_rule("acme", json!({"hosts": ["*.example.com"]}))
}

#[test]
#[ignore = "needs the nft of Debian 12, since each version words rules its own way"]
fn a_node_with_no_rules_only_has_the_callers_table() {
    let node = NodeState { guarded: false, holds_unknown_links: false, ..node_state() };
    compare("idle.nft", &ruleset(vec![Update::Node(Arc::new(node))], &["inet postern_callers"]));
}

#[test]
#[ignore = "needs the nft of Debian 12, since each version words rules its own way"]
fn an_allowlist_comes_to_these_rules() {
    compare("allowlist.nft", &ruleset(with_rules().all_updates(), &["inet postern_callers", "inet tenant_egress"]));
}

#[test]
#[ignore = "needs the nft of Debian 12, since each version words rules its own way"]
fn a_policy_comes_to_these_rules() {
    let scenario = Scenario::default().with_policy(json!({
        "appliesTo": ["tier:gold"], "default": "Deny",
        "rules": [
            {"name": "no-metadata", "action": "Deny", "target": {"cidrs": ["198.51.100.0/24"]}},
            {"name": "web", "action": "Allow", "principals": ["serviceaccount:acme/web"], "target": {"ports": [{"port": 443}]}},
        ],
    }));
    compare("policy.nft", &ruleset(scenario.all_updates(), &["inet forwarding_policy"]));
}

#[test]
#[ignore = "needs the nft of Debian 12, since each version words rules its own way"]
fn selectors_groups_exceptions_and_an_audit_come_to_these_rules() {
    let pods = json!([{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "beta"}}}]);
    let (web, services) = (json!({"matchLabels": {"app": "web"}}), json!([{"namespace": "beta", "name": "api"}]));
    let scenario = Scenario { endpoints: vec!["10.244.0.12"], ..Scenario::default() }
        .with_rule(
            "acme",
            json!({"podSelector": web, "pods": pods, "ports": [{"protocol": "ICMP"}, {"protocol": "UDP"}]}),
        )
        .with_rule("acme", json!({"cidr": "0.0.0.0/0", "except": ["169.254.0.0/16"]}))
        .with_rule("acme", json!({"services": services}))
        .with_rule("beta", json!({"mode": "Audit", "defaultDeny": true}))
        .with_policy(json!({"default": "Deny", "rules": [{"action": "Allow", "target": {"withinTenant": true}}]}));
    let tables = ["inet postern_callers", "inet tenant_egress", "inet forwarding_policy"];
    compare("selectors.nft", &ruleset(scenario.all_updates(), &tables));
}

#[test]
#[ignore = "needs the nft of Debian 12, since each version words rules its own way"]
fn a_gateway_with_a_peer_and_a_bridge_comes_to_these_rules() {
    let (plan, key) = (AddressPlan::new("dev"), SecretKey::new([1; 32]).public_key());
    let fabric = json!({
        "nodes": [{"name": "gateway", "index": 769, "addresses": ["172.30.0.2"]}],
        "podRanges": ["10.244.0.0/24"], "vpnPort": 51820, "vpnPool": "10.250.0.0/16", "vpnKey": null, "bridgePort": 51821,
    });
    let mut node = NodeState { name: "gateway".into(), fabric: from_value(fabric).unwrap(), ..node_state() };
    node.cluster.private = Some(plan);
    let service = json!([{"name": "web", "address": "10.96.0.6", "protocol": "TCP", "port": 443}]);
    let addresses = [plan.peer_address(1), [10, 250, 0, 1].into()];
    let tenant = TenantState {
        address: Some(plan.tenant_address(769, 5000)),
        tenancy: Some(Tenancy { uid: 5000, listeners: vec![Listener { index: 257, port: 3306 }] }),
        peers: vec![LocalPeer { name: "laptop".into(), key, addresses, expires: None }],
        exposed: from_value(service.clone()).unwrap(),
        ..Scenario::default().tenant_state("acme")
    };
    let tunnel = json!({
        "holder": "gateway", "key": key, "endpoint": null, "remote": ["10.1.0.0/16"], "senders": ["acme"], "ingress": service,
    });
    let bridge = BridgeState { peer: "partner".into(), tunnel: from_value(tunnel).unwrap() };
    let updates = vec![
        Update::Node(Arc::new(node)),
        Update::Bridge("partner".into(), Some(Arc::new(bridge))),
        Update::Tenant("acme".into(), Some(Arc::new(tenant))),
    ];
    let tables = ["ip6 tenant_binding", "ip6 tenant_service_ingress", "inet wg_forward", "inet federation"];
    compare("gateway.nft", &ruleset(updates, &tables));
}
