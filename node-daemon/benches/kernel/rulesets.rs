//! The rulesets that are compared. Each tenant has ten CIDRs, the last two of which hold the destinations.

use std::sync::Arc;

use postern_node::rules::applied::{BridgeState, LocalPod, NodeState, PolicyState, TenantState, Update};
use postern_policy::SecretKey;
use postern_policy::private::{AddressPlan, Listener, Tenancy};
use serde_json::{from_value, json};

pub const TRACKING: &str =
    "table inet tracking { chain output { type filter hook output priority 0; ct state invalid drop; }; }";

pub const UPLINK: u32 = 9;
pub const POD_LINK: u32 = 10;

pub fn uid(tenant: u32) -> u32 {
    5000 + tenant
}

fn cidrs(tenant: u32) -> Vec<String> {
    let own = (0..8).map(|n| format!("{}.{}.{}.0/24", 20 + n, tenant / 256, tenant % 256));
    own.chain(["192.0.2.0/24", "127.0.0.0/8"].map(String::from)).collect()
}

fn pod() -> LocalPod {
    LocalPod {
        name: "web".into(),
        metadata: None,
        service_account: "web".into(),
        address: [10, 244, 0, 10].into(),
        link: POD_LINK,
        port: None,
        links_without_address: Vec::new(),
    }
}

/// A web node with a pod, allowlists, private addresses, and a policy over every caller whose first rule names hosts.
pub fn postern(tenants: u32, policy_rules: u32) -> Vec<Update> {
    let fabric = json!({
        "nodes": [{"name": "web", "index": 1, "addresses": []}],
        "podRanges": [], "vpnPort": 1, "vpnPool": "10.250.0.0/16", "vpnKey": null, "bridgePort": 2,
    });
    let cluster = json!({
        "serviceRanges": ["10.96.0.0/16"], "resolvers": ["10.96.0.10"], "exemptNamespaces": [], "private": AddressPlan::new("dev"),
    });
    let node = NodeState {
        name: "web".into(),
        cluster: from_value(cluster).unwrap(),
        fabric: from_value(fabric).unwrap(),
        guarded: true,
        holds_unknown_links: true,
        uplinks: [UPLINK].into(),
        own_addresses: Some([[192, 0, 2, 1].into()].into()),
        ..NodeState::default()
    };
    let rules = (0..policy_rules).map(|n| {
        let by_range = json!({"cidrs": [format!("100.64.{}.{}", n / 256, n % 256)], "ports": [{"first": 25, "last": 25}]});
        json!({"name": n.to_string(), "action": "Deny", "target": if n == 0 { json!({"hosts": ["*.example"]}) } else { by_range }})
    });
    let policy = from_value(json!({"name": "all", "default": "Allow", "rules": Vec::from_iter(rules)})).unwrap();
    let tenants = (0..tenants).map(|n| {
        let tenant = TenantState {
            uid: Some(uid(n)),
            egress: from_value(json!([{"name": "rule", "target": {"cidrs": cidrs(n)}}])).unwrap(),
            tenancy: Some(Tenancy { uid: uid(n), listeners: vec![Listener { index: 257, port: 3306 }] }),
            pods: Vec::from_iter((n == 0).then(pod)),
            ..TenantState::default()
        };
        Update::Tenant(format!("tenant-{n}"), Some(Arc::new(tenant)))
    });
    let shared = [Update::Node(Arc::new(node)), Update::Policy("all".into(), Some(Arc::new(PolicyState::new(policy))))];
    shared.into_iter().chain(tenants).collect()
}

/// A node with one unrestricted pod, and no policy.
pub fn open_tenant(is_audited: bool) -> Vec<Update> {
    let Some(Update::Node(mut node)) = postern(0, 0).into_iter().next() else { unreachable!("the node comes first") };
    (Arc::make_mut(&mut node).guarded, Arc::make_mut(&mut node).holds_unknown_links) = (is_audited, false);
    let tenant = TenantState { pods: vec![pod()], audit: is_audited.then(Arc::default), ..TenantState::default() };
    vec![Update::Node(node), Update::Tenant("tenant".into(), Some(Arc::new(tenant)))]
}

/// [`postern`] on a gateway, which also holds a bridge.
pub fn with_all_features(tenants: u32) -> Vec<Update> {
    let mut updates = postern(tenants, 10);
    let Update::Node(node) = &mut updates[0] else { unreachable!("the node comes first") };
    let node = Arc::make_mut(node);
    Arc::make_mut(node.fabric.as_mut().unwrap()).nodes[0].index = Some(769);
    let tunnel = json!({
        "holder": node.name, "key": SecretKey::new([1; 32]).public_key(), "endpoint": null,
        "remote": ["198.51.100.0/24"], "senders": ["tenant-0"], "ingress": [],
    });
    let bridge = BridgeState { peer: "partner".into(), tunnel: from_value(tunnel).unwrap() };
    updates.push(Update::Bridge("partner".into(), Some(Arc::new(bridge))));
    updates
}

/// A listing, without the flags and the queue, which `nft` lists but cannot load on every kernel.
pub fn loadable(listing: &str) -> String {
    let lines = listing.lines().filter(|line| !line.starts_with("\tflags") && !line.contains(" queue "));
    lines.flat_map(|line| [line, "\n"]).collect()
}

/// The obvious layout, whose cost grows with the number of tenants.
pub fn one_jump_for_each_uid(tenants: u32) -> String {
    let chains = (0..tenants).map(|n| {
        let accepts: String = cidrs(n).iter().map(|cidr| format!("ip daddr {cidr} accept\n")).collect();
        format!("chain tenant_{n} {{\n{accepts}reject\n}}\n")
    });
    let jumps: String = (0..tenants).map(|n| format!("meta skuid {} jump tenant_{n}\n", uid(n))).collect();
    format!(
        "table inet jumps {{\n{}chain output {{\ntype filter hook output priority 1\n{jumps}}}\n}}\n",
        String::from_iter(chains)
    )
}
