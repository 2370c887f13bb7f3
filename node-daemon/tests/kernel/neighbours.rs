//! What belongs to other programs on the node stays as it is.

use std::sync::Arc;

use postern_node::network::wireguard::Implementation;
use postern_node::network::{Network, TunnelKeys, Tunnels};
use postern_node::rules::applied::{NodeState, Update};
use postern_node::settings::Folders;
use postern_policy::Protocol::Udp;
use postern_policy::private::AddressPlan;
use serde_json::{from_value, json};

use crate::failures::restricted;
use crate::lab::{Client, Daemon, Lab, direct_transit, fresh_port, node_state};
use crate::scenario::Scenario;

#[test]
fn a_sweep_leaves_other_conntrack_zones_alone() {
    let lab = Lab::new();
    lab.node.nft(
        "table inet zones { chain raw { type filter hook prerouting priority raw; udp dport 443 ct zone set 7; }; }",
    );
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().all_updates());
    let clients = ["198.51.100.1:80", "198.51.100.1:443"]
        .map(|to| Client::new(&lab.pods[0], 0, Some(Udp), fresh_port(), to.parse().unwrap()));
    assert!(clients.iter().all(|client| client.passes(&lab.listeners)));

    daemon.apply(restricted().all_updates());
    let mut conntrack = lab.node.run(|| postern_node::rules::conntrack::Conntrack::open().unwrap());
    let cut = conntrack.find(None, |flow| flow.labels >> 113 & 1 == 1).unwrap();
    let cut = Vec::from_iter(cut.iter().map(|entry| entry.flow.dialled.port()));
    assert_eq!(cut, [80]);
    assert!(clients[1].passes(&lab.listeners), "the entry in zone 7 was labelled");
}

/// The first web node, beside the nodes with these indices.
fn node(others: &[u16], has_old_neighbours: bool) -> Update {
    let transit = direct_transit(others.iter().map(|&index| (format!("other-{index}"), index)));
    let others = others.iter().map(|index| json!({"name": format!("other-{index}"), "index": index, "addresses": []}));
    let nodes =
        Vec::from_iter([json!({"name": "here", "index": 1, "addresses": ["172.30.0.2"]})].into_iter().chain(others));
    let fabric = json!({"nodes": nodes, "podRanges": [], "vpnPort": 1, "vpnPool": "10.250.0.0/16", "vpnKey": null, "bridgePort": 2});
    let mut node = NodeState {
        name: "here".into(),
        fabric: from_value(fabric).unwrap(),
        has_old_neighbours,
        transit,
        ..node_state()
    };
    node.cluster.private = Some(AddressPlan::new("dev"));
    Update::Node(Arc::new(node))
}

#[test]
fn only_our_routes_and_addresses_change_also_those_that_the_first_release_left() {
    let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
    let folders = Folders { state_dir: folder.path().into(), data_dir: folder.path().into(), pod_namespaces: None };
    lab.node.ip("link add tenant0 group 9642 up type bridge
         addr add fd00:6d16::1/64 dev link9 nodad preferred_lft 0
         route add fd00:6d16:101::/48 via fd00:6d16::101 proto 196 src fd00:6d16::1
         route add fd00:6d16:201::/48 via fd00:6d16::201 proto 196 src fd00:6d16::1");
    for protocol in [196, 197, 198, 214, 215, 216] {
        lab.node.ip(&format!("route add 10.9.{protocol}.0/24 via 172.30.0.1 proto {protocol}"));
        lab.node.ip(&format!("route add fd09:{protocol}::/48 via fc00:30::1 proto {protocol}"));
    }
    let show = |script: &str| lab.node.command("sh", &["-c", script], "");
    let ours = || show("ip -6 route | grep -o '^fd00:6d16:.* proto [0-9][0-9]*' || true");
    let theirs = || show(r"ip route | grep '^10\.9\.'; ip -6 route | grep ^fd09");
    let before = theirs();
    let run_a_daemon = |others: &[u16], all_upgraded: bool| {
        let tunnels = Tunnels::new(TunnelKeys { file: None, implementation: Implementation::Auto });
        let mut network = lab.node.run(|| Network::open(tunnels).unwrap().remembering_in(&folders));
        let is_old = lab.node.run(|| network.is_as_in_first_release().unwrap());
        let mut daemon = Daemon::start(&lab.node, true);
        daemon.apply(vec![node(others, is_old && !all_upgraded)]);
        lab.node.run(|| network.sync(daemon.enforcer.applied(), true)).into_values().for_each(Result::unwrap);
        assert_eq!(theirs(), before);
    };

    run_a_daemon(&[0x101], false);
    assert_eq!(ours(), "fd00:6d16:101::/48 via fd00:6d16::101 dev link9 proto 214\n");
    run_a_daemon(&[0x101], true);
    let via = "via fe80::fd00:6d16:0:101 dev link9 proto 214";
    assert_eq!(ours(), format!("fd00:6d16::101 {via}\nfd00:6d16:101::/48 {via}\n"));
    run_a_daemon(&[], false);
    assert_eq!(ours(), "");

    lab.node.ip("addr add fd00:beef::1/64 dev link9 nodad preferred_lft 0");
    assert!(crate::reboot::postern_node(&lab, "cleanup", folder.path()).status.success());
    let addresses = show("ip -brief address");
    assert!(addresses.contains("fd00:beef::1/64") && !addresses.contains("6d16"), "{addresses}");
    assert_eq!(theirs(), before);
}
