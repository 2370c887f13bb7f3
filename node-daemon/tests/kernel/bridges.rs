//! A sender's packets for a bridge, when its route is not there.

use std::sync::Arc;

use postern_node::rules::applied::{BridgeState, NodeState, Update};
use postern_policy::Protocol::Udp;
use postern_policy::SecretKey;
use serde_json::{from_value, json};

use crate::lab::{Client, Daemon, Lab, direct_transit, fresh_port, node_state};
use crate::scenario::Scenario;

fn held_by(holder: &str) -> Update {
    let tunnel = json!({
        "holder": holder, "key": SecretKey::new([1; 32]).public_key(), "endpoint": null,
        "remote": ["192.0.2.0/24", "2001:db8::/64"], "senders": ["acme"], "ingress": [],
    });
    Update::Bridge(
        "partner".into(),
        Some(Arc::new(BridgeState { peer: "partner".into(), tunnel: from_value(tunnel).unwrap() })),
    )
}

#[test]
fn nothing_for_a_bridge_leaves_by_the_default_route() {
    let lab = Lab::new();
    let fabric = json!({
        "nodes": [
            {"name": "gateway", "index": 769, "addresses": ["172.30.0.3", "fc00:30::3"]},
            {"name": "here", "index": 770, "addresses": ["172.30.0.2"]},
        ],
        "podRanges": [], "vpnPort": 1, "vpnPool": "10.250.0.0/16", "vpnKey": null, "bridgePort": 2,
    });
    let transit = direct_transit([("gateway".into(), 769)]);
    let node = NodeState { name: "here".into(), fabric: from_value(fabric).unwrap(), transit, ..node_state() };
    let clients = || {
        let each = ["192.0.2.1:80", "[2001:db8::9]:80"].map(|to| [(&lab.node, 5000, to), (&lab.pods[0], 0, to)]);
        let each = each.into_iter().flatten();
        each.map(|(host, uid, to)| Client::new(host, uid, Some(Udp), fresh_port(), to.parse().unwrap()))
    };
    let all_pass = || clients().all(|client| client.passes(&lab.listeners));
    // A ping that takes the same links has come back, so the datagrams before it would have arrived.
    let none_arrives = || {
        clients().for_each(|client| client.send());
        let ping = Client::new(&lab.pods[0], 0, None, fresh_port(), "198.51.100.1:0".parse().unwrap());
        !lab.listeners.received() && ping.passes(&lab.listeners) && !lab.listeners.received()
    };
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(vec![Update::Node(Arc::new(node)), Scenario::default().tenant_update("acme")]);
    assert!(all_pass());

    daemon.apply(vec![held_by("gateway")]);
    assert!(none_arrives());
    lab.outside.ip("addr add 172.30.0.3/24 dev eth0\naddr add fc00:30::3/64 dev eth0");
    lab.node.ip("route add 192.0.2.0/24 via 172.30.0.3\nroute add 2001:db8::/64 via fc00:30::3");
    assert!(all_pass());

    daemon.apply(vec![held_by("here")]);
    assert!(none_arrives());
}
