//! One node with pods, Services and a host outside, and the daemon's enforcer without an API server.

mod daemon;
mod host;
mod inside;
mod traffic;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use postern_node::rules::applied::transit::{Neighbour, Transit, Way};
use postern_node::rules::applied::{LocalPod, NodeState};
use serde_json::{from_value, json};

pub use self::daemon::Daemon;
pub use self::host::Host;
pub use self::inside::services;
pub use self::traffic::{Client, Listeners, PORTS, fresh_port};

const UPLINK: u32 = 9;
/// Each pod's namespace and service account, which is also its name.
pub const PODS: [(&str, &str); 4] = [("acme", "web"), ("acme", "job"), ("beta", "web"), ("kube-system", "dns")];
/// Each ClusterIP and port, with its endpoint. The last two are load balancers' addresses.
pub const SERVICES: [(&str, &str); 6] = [
    ("10.96.0.5:80", "192.0.2.9:8080"),
    ("10.96.0.6:443", "10.244.0.11:443"),
    ("10.96.0.10:53", "10.244.0.13:53"),
    ("[fd00:96::5]:80", "[2001:db8::9]:8090"),
    ("192.0.2.77:80", "10.244.0.12:8080"),
    ("[2001:db8::77]:443", "[fd00:244::12]:80"),
];

pub fn pod_addresses(pod: usize) -> [IpAddr; 2] {
    [format!("10.244.0.{}", 10 + pod), format!("fd00:244::{}", 10 + pod)].map(|text| text.parse().unwrap())
}

pub fn local_pods(namespace: &str) -> Vec<LocalPod> {
    let own = PODS.iter().enumerate().filter(|(_, pod)| pod.0 == namespace);
    own.flat_map(|(index, (_, name))| {
        let link = 10 + index as u32;
        pod_addresses(index).map(|address| LocalPod {
            name: name.to_string(),
            metadata: None,
            service_account: name.to_string(),
            address,
            link,
            port: None,
            links_without_address: Vec::new(),
        })
    })
    .collect()
}

pub fn node_state() -> NodeState {
    let cluster = json!({
        "serviceRanges": ["10.96.0.0/16", "fd00:96::/112"],
        "resolvers": ["10.96.0.10", "2001:db8::80"],
        "exemptNamespaces": ["kube-system"],
    });
    NodeState {
        cluster: from_value(cluster).unwrap(),
        guarded: true,
        holds_unknown_links: true,
        service_addresses: ["192.0.2.77", "2001:db8::77"].map(|it| it.parse().unwrap()).into(),
        own_addresses: from_value(json!(["::1", "172.30.0.2", "fc00:30::2", "10.244.0.1", "fd00:244::1"])).unwrap(),
        uplinks: [UPLINK].into(),
        lasting_link_names: [format!("link{UPLINK}")].into(),
        ..NodeState::default()
    }
}

/// With these neighbours, each by its name and index, all reached directly.
pub fn direct_transit(neighbours: impl IntoIterator<Item = (String, u16)>) -> Arc<Transit> {
    let direct = |index| Neighbour { index: Some(index), way: Some(Way::Direct), ..Neighbour::default() };
    let neighbours = neighbours.into_iter().map(|(name, index)| (name, direct(index))).collect();
    Arc::new(Transit { neighbours, ..Transit::default() })
}

/// For what the kernel does in its own time, such as bringing a bridge's port up.
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(10);
    while !holds() {
        assert!(Instant::now() < deadline, "it did not come to hold");
    }
}

thread_local! {
    /// Tests take turns. A program that one starts holds, for a moment, the sockets that another has just closed.
    static ALONE: MutexGuard<'static, ()> = {
        static TURN: Mutex<()> = Mutex::new(());
        TURN.lock().unwrap_or_else(PoisonError::into_inner)
    };
}

pub struct Lab {
    pub node: Host,
    pub pods: Vec<Host>,
    pub listeners: Listeners,
    pub outside: Host,
}

impl Lab {
    pub fn new() -> Self {
        ALONE.with(|_| {});
        let (node, outside) = (Host::new(), Host::new());
        for (name, value) in [("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1"), ("ipv4/icmp_ratemask", "0")]
        {
            node.sysctl(name, value);
        }
        node.sysctl("ipv6/icmp/ratemask", "255");
        node.attach(&outside, UPLINK);
        let join = |host: &Host, link: &str, own: u8, other: u8| {
            host.ip(&format!(
                "addr add 172.30.0.{own}/24 dev {link}\naddr add fc00:30::{own}/64 dev {link}
                 route add default via 172.30.0.{other}\nroute add default via fc00:30::{other}"
            ));
        };
        join(&node, &format!("link{UPLINK}"), 2, 1);
        join(&outside, "eth0", 1, 2);
        outside.ip("route add local 192.0.2.0/24 dev lo\nroute add local 198.51.100.0/24 dev lo\nroute add local 2001:db8::/64 dev lo");

        let pods =
            Vec::from_iter((0..PODS.len()).map(|pod| Self::start_pod(&node, 10 + pod as u32, pod_addresses(pod))));
        let translations = SERVICES.map(|(service, endpoint)| {
            let service: SocketAddr = service.parse().unwrap();
            let family = if service.is_ipv4() { "ip" } else { "ip6" };
            format!(
                "{family} daddr {} meta l4proto {{ tcp, udp }} th dport {} dnat {family} to {endpoint}\n",
                service.ip(),
                service.port()
            )
        });
        let chain =
            |hook: &str| format!("chain {hook} {{ type nat hook {hook} priority -100\n{} }}\n", translations.concat());
        node.nft(&format!("table inet services {{\n{}{} }}\n", chain("prerouting"), chain("output")));
        node.sysctl("ipv4/ping_group_range", "0 0");
        Self { listeners: Listeners::on(pods.iter().chain([&node, &outside])), node, pods, outside }
    }

    /// A pod as the `ptp` plugin attaches it.
    pub fn start_pod(node: &Host, link: u32, [ipv4, ipv6]: [IpAddr; 2]) -> Host {
        let pod = Host::new();
        node.attach(&pod, link);
        node.ip(&format!(
            "addr add 10.244.0.1/32 dev link{link}\naddr add fd00:244::1/128 dev link{link}
             route replace {ipv4} dev link{link}\nroute replace {ipv6} dev link{link}"
        ));
        pod.ip(&format!(
            "addr add {ipv4}/32 dev eth0\naddr add {ipv6}/128 dev eth0
             route add default via 10.244.0.1 dev eth0 onlink\nroute add default via fd00:244::1 dev eth0 onlink"
        ));
        pod.sysctl("ipv4/ping_group_range", "0 0");
        pod
    }
}
