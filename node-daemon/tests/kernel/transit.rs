//! Two nodes that reach each other only through the tunnel: the lab's node has the database and the pods, and its host
//! outside is the gateway. A third host behind that is both a VPN peer and the far side of a bridge.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use postern_node::network::wireguard::Implementation;
use postern_node::network::{Network, TunnelKeys, Tunnels};
use postern_node::rules::applied::transit::{Neighbour, Transit, Way};
use postern_node::rules::applied::{BridgeState, LocalPeer, NodeState, TenantState, Update};
use postern_policy::Protocol::{Tcp, Udp};
use postern_policy::SecretKey;
use postern_policy::gateway::GatewaySecret;
use postern_policy::private::{AddressPlan, Listener, Tenancy};
use serde_json::{from_value, json};

use crate::lab::{Client, Daemon, Host, Lab, Listeners, fresh_port, node_state, pod_addresses};
use crate::scenario::Scenario;

const DATABASE: &str = "[fd00:6d16:101::1388]:80";
/// Each node's name, index and address.
const NODES: [(&str, u16, [u8; 4]); 2] = [("db", 257, [172, 30, 0, 2]), ("gateway", 769, [172, 30, 0, 1])];

fn key(number: u8) -> SecretKey {
    SecretKey::new([number; 32])
}

fn updates(own: usize, uplink: u32) -> Vec<Update> {
    let (plan, is_gateway, far) = (AddressPlan::new("dev"), own == 1, NODES[1 - own]);
    let members =
        NODES.map(|(name, index, address)| json!({"name": name, "index": index, "addresses": [IpAddr::from(address)]}));
    let fabric = json!({"nodes": members, "podRanges": [], "vpnPort": 51820, "vpnPool": "10.250.0.0/16", "vpnKey": null, "bridgePort": 51821});
    let peer = Some((key(11 - own as u8).public_key(), (far.2, 51822).into()));
    let mut neighbour = Neighbour { index: Some(far.1), way: Some(Way::Tunnel), peer, ..Neighbour::default() };
    if is_gateway {
        // These are more than one message to the kernel holds.
        let many = (0..2000).map(|number| Ipv4Addr::from_bits(0x0a00_0000 + number).into());
        neighbour.bridged = many.chain(pod_addresses(0)).collect();
    }
    let transit = Transit { port: 51822, neighbours: [(far.0.into(), neighbour)].into(), ..Transit::default() };
    let mut node = NodeState { name: NODES[own].0.into(), fabric: from_value(fabric).unwrap(), ..node_state() };
    (node.cluster.private, node.transit) = (Some(plan), Arc::new(transit));
    node.other_links = [20].into();
    (node.uplinks, node.untrusted_links) = ([uplink].into(), [uplink].into());

    // The allowlist does not have the other node's address, to which the tunnel's own datagrams go.
    let mut tenant = TenantState {
        address: Some(plan.tenant_address(NODES[own].1, 5000)),
        tenancy: Some(Tenancy { uid: 5000, listeners: [257, 769].map(|index| Listener { index, port: 80 }).into() }),
        ..Scenario::default().with_rule("acme", json!({"cidr": "10.1.0.0/16"})).tenant_state("acme")
    };
    if is_gateway {
        let addresses = [plan.peer_address(1), [10, 250, 0, 1].into()];
        tenant.peers = vec![LocalPeer { name: "laptop".into(), key: key(1).public_key(), addresses, expires: None }];
        tenant.pods.clear();
    }
    let tunnel = json!({
        "holder": "gateway", "key": key(2).public_key(), "endpoint": null, "remote": ["10.1.0.0/16"], "senders": ["acme"],
        "ingress": [{"name": "web", "address": "10.96.0.6", "protocol": "TCP", "port": 443}],
    });
    let bridge = BridgeState { peer: "partner".into(), tunnel: from_value(tunnel).unwrap() };
    vec![
        Update::Node(Arc::new(node)),
        Update::Bridge("partner".into(), Some(Arc::new(bridge))),
        Update::Tenant("acme".into(), Some(Arc::new(tenant))),
    ]
}

/// Connects the third host to both of the gateway's tunnels.
fn connect(client: &Host, secret: &GatewaySecret) {
    let preshared = format!("PresharedKey={}", secret.preshared_key(&key(1).public_key()).reveal());
    let laptop = ("vpn", key(1), secret.vpn_key(), 51820, "fd00:6d16:ffff::1", "fd00:6d16::/32", preshared);
    let partner = ("partner", key(2), secret.bridge_key(), 51821, "10.1.0.1", "10.0.0.0/8", String::new());
    for (name, own, far, port, address, range, more) in [laptop, partner] {
        let (own, far) = (own.reveal(), far.public_key());
        let peer = format!("PublicKey={far}\nEndpoint=198.18.0.1:{port}\nAllowedIPs={range}\n{more}");
        client.ip(&format!("link add {name} type wireguard"));
        client.command(
            "wg",
            &["setconf", name, "/proc/self/fd/0"],
            &format!("[Interface]\nPrivateKey={own}\n[Peer]\n{peer}\n"),
        );
        client.ip(&format!("address add {address} dev {name}\nlink set {name} up\nroute add {range} dev {name}"));
    }
}

#[test]
#[ignore = "needs a kernel with WireGuard"]
fn with_wireguard_the_tunnel_between_nodes_carries_a_private_address_a_peer_and_a_bridge() {
    let (lab, client, secret) = (Lab::new(), Host::new(), GatewaySecret(key(9)));
    let (key_file, gateway) = (tempfile::NamedTempFile::new().unwrap(), &lab.outside);
    std::fs::write(&key_file, secret.0.reveal()).unwrap();
    gateway.attach(&client, 20);
    gateway.ip("address add 198.18.0.1/24 dev link20");
    client.ip("address add 198.18.0.2/24 dev eth0");
    for forwarding in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        gateway.sysctl(forwarding, "1");
    }
    gateway.nft("table ip services { chain in { type nat hook prerouting priority -100; ip daddr 10.96.0.6 dnat to 10.244.0.10; }; }");
    // The nodes' network carries only what is between their own addresses.
    for (host, link) in [(&lab.node, "link9"), (gateway, "eth0")] {
        let rule = format!("oifname {link} ip saddr 172.30.0.0/24 ip daddr 172.30.0.0/24 accept; oifname {link} drop");
        host.nft(&format!(
            "table inet cloud {{ chain out {{ type filter hook postrouting priority 300; {rule}; }}; }}"
        ));
        // A strict check of the reverse path must find the tunnel.
        host.sysctl("ipv4/conf/all/rp_filter", "1");
    }

    let _nodes = [(0, &lab.node, "link9"), (1, gateway, "eth0")].map(|(own, host, link)| {
        let mut tunnels =
            Tunnels::new(TunnelKeys { file: Some(key_file.path().into()), implementation: Implementation::Auto });
        tunnels.transit.set_key(key(10 + own as u8));
        let (mut daemon, mut network) = (Daemon::start(host, true), host.run(|| Network::open(tunnels).unwrap()));
        daemon.apply(updates(own, host.run(|| nix::net::if_::if_nametoindex(link).unwrap())));
        // The second time it compares the device with what it should be.
        for _ in 0..2 {
            host.run(|| network.sync(daemon.enforcer.applied(), true)).into_values().for_each(Result::unwrap);
            assert_eq!((network.tunnels.transit.error(), network.tunnels.transit.peer_changes()), (None, 1));
        }
        (daemon, network)
    });
    connect(&client, &secret);
    let at_the_partner = Listeners::on([&client]);
    let reaches = |host: &Host, uid: u32, to: &str| {
        Client::new(host, uid, Some(Tcp), fresh_port(), to.parse().unwrap()).passes(&at_the_partner)
    };

    let device = lab.node.command("ip", &["-details", "link", "show", "transit0"], "");
    assert!(device.contains(" wireguard "), "{device}");
    assert!(reaches(gateway, 5000, DATABASE) && !reaches(gateway, 5001, DATABASE));
    assert!(reaches(&client, 0, "10.96.0.6:443"), "from the partner");
    assert!(reaches(&lab.pods[0], 0, "10.1.0.1:80") && !reaches(&lab.node, 0, "10.1.0.1:80"), "to the partner");
    assert!(reaches(&client, 0, DATABASE), "from the peer");

    // The restricted user's datagram is now the first of the tunnel's own flow.
    for host in [&lab.node, gateway] {
        host.command("conntrack", &["--flush"], "");
    }
    let to_the_gateway = "[fd00:6d16:301::1388]:80".parse().unwrap();
    lab.listeners.received();
    assert!(Client::new(&lab.node, 5000, Some(Udp), fresh_port(), to_the_gateway).passes(&lab.listeners));
    assert!(!reaches(&lab.node, 5000, "172.30.0.1:80") && reaches(&lab.node, 0, "172.30.0.1:80"));
}
