//! What the guard lets through from each kind of link: a restricted pod's, another pod's, a new one, and a bridge's port.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use postern_node::rules::applied::{LocalPod, NodeState, TenantState, Update};
use socket2::{Domain, Socket, Type};

use crate::failures::restricted;
use crate::lab::{Client, Daemon, Host, Lab, Listeners, eventually, fresh_port, node_state, pod_addresses};
use crate::scenario::Scenario;

const TARGETS: [&str; 2] = ["198.51.100.1:80", "[2001:db8::9]:80"];
const FOREIGN: [&str; 2] = ["10.77.0.1", "fd77::1"];

fn addresses(texts: [&str; 2]) -> [IpAddr; 2] {
    texts.map(|text| text.parse().unwrap())
}

/// For each family, whether a datagram from that source gets out.
pub fn gets_out(lab: &Lab, host: &Host, sources: [IpAddr; 2]) -> [bool; 2] {
    [0, 1].map(|family| {
        let target: SocketAddr = TARGETS[family].parse().unwrap();
        let socket = host.run(|| Socket::new(Domain::for_address(target), Type::DGRAM, None).unwrap());
        if target.is_ipv4() { socket.set_ip_transparent_v4(true) } else { socket.set_freebind_v6(true) }.unwrap();
        socket.bind(&SocketAddr::new(sources[family], 0).into()).unwrap();
        socket.send_to(b".", &target.into()).unwrap();
        // An exempt pod's pings have come back meanwhile, so the datagram would have arrived.
        let ping = || Client::new(&lab.pods[3], 0, None, fresh_port(), SocketAddr::new(target.ip(), 0));
        (0..3).any(|_| lab.listeners.received() || !ping().passes(&NO_LISTENERS)) || lab.listeners.received()
    })
}

static NO_LISTENERS: Listeners = Listeners::NONE;

pub fn without_reverse_path_filter(lab: &Lab) {
    for host in [&lab.node, &lab.outside] {
        host.command("sh", &["-c", "echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter"], "");
    }
}

#[test]
fn only_a_restricted_pod_is_bound_to_its_addresses_and_nobody_poses_as_a_pod() {
    let lab = Lab::new();
    without_reverse_path_filter(&lab);
    let (restricted_pod, free_pod, foreign) = (&lab.pods[0], &lab.pods[2], addresses(FOREIGN));
    let mut daemon = Daemon::start(&lab.node, true);
    for (host, source) in [(restricted_pod, foreign), (restricted_pod, pod_addresses(2)), (free_pod, pod_addresses(3))]
    {
        assert_eq!(gets_out(&lab, host, source), [true; 2]);
    }

    daemon.apply(restricted().all_updates());
    assert_eq!(gets_out(&lab, restricted_pod, foreign), [false; 2]);
    assert_eq!(gets_out(&lab, restricted_pod, pod_addresses(2)), [false; 2]);
    assert_eq!(gets_out(&lab, free_pod, pod_addresses(3)), [false; 2]);
    assert_eq!(gets_out(&lab, free_pod, foreign), [true; 2], "a pod that no rule concerns cannot route");
}

#[test]
fn a_new_link_is_held_whatever_its_address_until_it_is_known_to_be_no_pods() {
    let lab = Lab::new();
    let own = addresses(["10.99.0.7", "fd99::7"]);
    let container = Lab::start_pod(&lab.node, 20, own);
    without_reverse_path_filter(&lab);
    assert_eq!(gets_out(&lab, &container, own), [true; 2]);

    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(restricted().all_updates());
    assert_eq!(gets_out(&lab, &container, own), [false; 2]);
    daemon.apply(vec![Update::Node(Arc::new(NodeState { other_links: [20].into(), ..node_state() }))]);
    assert_eq!(gets_out(&lab, &container, own), [true; 2]);
    assert_eq!(gets_out(&lab, &container, pod_addresses(2)), [false; 2]);
}

#[test]
fn a_link_that_gets_its_address_late_is_open_for_an_unrestricted_pod_and_closed_for_a_restricted_one() {
    let lab = Lab::new();
    let own = addresses(["10.99.0.7", "fd99::7"]);
    let far_end = Lab::start_pod(&lab.node, 20, own);
    without_reverse_path_filter(&lab);
    let (mut daemon, scenario) = (Daemon::start(&lab.node, true), restricted());
    for (tenant, holds_unknown_links, passes) in [("beta", true, true), ("acme", false, false)] {
        let mut state = scenario.tenant_state(tenant);
        state.pods[0].links_without_address = vec![20];
        daemon.apply(scenario.all_updates());
        daemon.apply(vec![Update::Node(Arc::new(NodeState { holds_unknown_links, ..node_state() }))]);
        assert_eq!(gets_out(&lab, &far_end, own), [!holds_unknown_links; 2]);
        daemon.apply(vec![Update::Tenant(tenant.into(), Some(Arc::new(state)))]);
        assert_eq!(gets_out(&lab, &far_end, own), [passes; 2], "{tenant}");
    }
}

const BRIDGE: u32 = 30;

fn bridged_addresses(port: u32) -> [IpAddr; 2] {
    addresses([&format!("10.245.0.{port}"), &format!("fd00:245::{port}")])
}

fn bridged_pod(lab: &Lab, port: u32) -> Host {
    let (pod, [ipv4, ipv6]) = (Host::new(), bridged_addresses(port));
    lab.node.attach(&pod, port);
    lab.node.ip(&format!("link set link{port} master cni0"));
    pod.ip(&format!(
        "addr add {ipv4}/24 dev eth0\naddr add {ipv6}/64 dev eth0
         route add default via 10.245.0.1\nroute add default via fd00:245::1"
    ));
    pod
}

fn on_port(tenant: &str, port: u32, scenario: &Scenario) -> Update {
    let pod = |address| LocalPod {
        name: "web".into(),
        metadata: None,
        service_account: "web".into(),
        address,
        link: BRIDGE,
        port: Some(port),
        links_without_address: Vec::new(),
    };
    let pods = bridged_addresses(port).map(pod).into();
    Update::Tenant(tenant.into(), Some(Arc::new(TenantState { pods, ..scenario.tenant_state(tenant) })))
}

#[test]
fn on_a_bridge_no_port_sends_from_another_pods_address_or_answers_for_it() {
    let lab = Lab::new();
    lab.node.ip(&format!(
        "link add cni0 index {BRIDGE} up type bridge mcast_snooping 0
         addr add 10.245.0.1/24 dev cni0\naddr add fd00:245::1/64 dev cni0"
    ));
    let [restricted_pod, free_pod, newcomer] = [31, 32, 33].map(|port| bridged_pod(&lab, port));
    let victim = bridged_addresses(32);
    without_reverse_path_filter(&lab);
    for host in [&restricted_pod, &free_pod, &newcomer] {
        eventually(|| gets_out(&lab, host, victim) == [true; 2]);
    }

    let mut daemon = Daemon::start(&lab.node, true);
    let node = Update::Node(Arc::new(NodeState { has_bridged_pods: true, ..node_state() }));
    let scenario = restricted();
    daemon.apply(vec![
        node,
        scenario.tenant_update("kube-system"),
        on_port("acme", 31, &scenario),
        on_port("beta", 32, &scenario),
    ]);
    assert_eq!(gets_out(&lab, &free_pod, victim), [true; 2]);
    for host in [&restricted_pod, &newcomer] {
        assert_eq!(gets_out(&lab, host, victim), [false; 2]);
        assert_eq!(gets_out(&lab, host, addresses(FOREIGN)), [false; 2]);
    }
    assert!(lab.node.nft("list table bridge postern_ports").contains("arp saddr ip @addresses_ipv4 drop"));

    // Only the restricted pod has the neighbour's addresses now, so it alone could answer the node's solicitations.
    free_pod.ip("addr flush dev eth0");
    restricted_pod.ip(&format!("addr add {}/24 dev eth0\naddr add {}/64 dev eth0", victim[0], victim[1]));
    let resolves = |address: IpAddr| {
        Client::new(&lab.node, 0, Some(postern_policy::Protocol::Udp), fresh_port(), (address, 9).into()).send();
        lab.node.command("ip", &["neigh", "show", &address.to_string()], "").contains("lladdr")
    };
    lab.node.ip("neigh flush all");
    for family in [0, 1] {
        assert!(!resolves(victim[family]));
        eventually(|| resolves(bridged_addresses(31)[family]));
        assert!(!resolves(victim[family]));
    }
}
