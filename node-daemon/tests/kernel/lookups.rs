//! DNS packets on their way through the daemon. Kernels differ in which of two expressions queues them.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::{Message, OpCode, Query};
use hickory_proto::rr::rdata::A;
use hickory_proto::rr::{Name, RData, Record, RecordType};
use postern_node::place::Place;
use postern_node::rules::applied::{NodeState, Update};
use postern_node::rules::conntrack::Conntrack;
use postern_node::rules::nft::Changes;
use postern_policy::Protocol::{Tcp, Udp};
use serde_json::json;

use crate::lab::{Client, Daemon, Host, Lab, eventually, fresh_port, node_state};
use crate::scenario::Scenario;

const OUTSIDE_RESOLVER: &str = "[2001:db8::80]:53";
const TIMEOUT: Duration = Duration::from_secs(10);

/// The lab's own listeners would take port 53.
pub fn lab_with_free_dns_port() -> Lab {
    let mut lab = Lab::new();
    lab.listeners.close_udp(53);
    lab
}

pub fn with_hosts() -> Scenario {
    Scenario::default().with_rule("acme", json!({"hosts": ["*.example"]}))
}

/// It says that `a.example` is `192.0.2.N`.
pub fn answer(n: u8) -> Vec<u8> {
    let name = Name::from_ascii("a.example.").unwrap();
    let mut message = Message::response(1, OpCode::Query);
    message.add_query(Query::query(name.clone(), RecordType::A));
    message.add_answer(Record::from_rdata(name, 60, RData::A(A::new(192, 0, 2, n))));
    message.to_vec().unwrap()
}

/// A query that has reached a server, and is yet to be answered.
pub struct Asked {
    client: Client,
    server: UdpSocket,
    pub from: SocketAddr,
}

impl Asked {
    /// The caller dials `dialled`, which leads to `bound` on the host `at`.
    pub fn new((host, uid): (&Host, u32), dialled: &str, (at, bound): (&Host, &str)) -> Self {
        let bound: SocketAddr = bound.parse().unwrap();
        let server = Client::bound(at, 0, bound, bound).socket.into();
        let client = Client::new(host, uid, Some(Udp), fresh_port(), dialled.parse().unwrap());
        client.socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        client.send();
        UdpSocket::set_read_timeout(&server, Some(TIMEOUT)).unwrap();
        Self { from: server.recv_from(&mut [0; 8]).unwrap().1, client, server }
    }

    pub fn send_answer(&self, n: u8) {
        self.server.send_to(&answer(n), self.from).unwrap();
    }

    pub fn has_answer(&self) -> bool {
        let socket = UdpSocket::from(self.client.socket.try_clone().unwrap());
        socket.set_nonblocking(true).unwrap();
        !socket.recv(&mut [0; 512]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    pub fn is_answered_with(&self, n: u8) {
        self.send_answer(n);
        eventually(|| self.has_answer());
    }
}

/// Whether `acme`'s pod reaches `192.0.2.N`.
pub fn is_open(lab: &Lab, n: u8) -> bool {
    Client::new(&lab.pods[0], 0, Some(Udp), fresh_port(), ([192, 0, 2, n], 80).into()).passes(&lab.listeners)
}

fn ask_outside(lab: &Lab, caller: (&Host, u32)) -> Asked {
    Asked::new(caller, OUTSIDE_RESOLVER, (&lab.outside, OUTSIDE_RESOLVER))
}

#[test]
fn only_a_new_address_of_a_tenant_with_host_rules_waits_for_a_transaction_and_nobody_waits_without_a_daemon() {
    let lab = lab_with_free_dns_port();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(with_hosts().with_rule("beta", json!({"cidr": "198.51.100.0/24"})).all_updates());
    ask_outside(&lab, (&lab.pods[0], 0)).is_answered_with(1);
    assert!(!is_open(&lab, 1));

    let _listener = daemon.listen(&lab.node);
    for (n, caller) in [(1, (&lab.pods[0], 0)), (2, (&lab.node, 5000))] {
        ask_outside(&lab, caller).is_answered_with(n);
        assert!(is_open(&lab, n));
    }
    let (learning, applied) = (daemon.enforcer.learning(), daemon.enforcer.applied());
    let transaction = learning.refill(Place::NODE, applied, |_| false, &Default::default(), &mut Changes::default());
    for caller in [(&lab.pods[0], 0), (&lab.node, 5000), (&lab.pods[2], 0), (&lab.node, 5001), (&lab.node, 0)] {
        ask_outside(&lab, caller).is_answered_with(1);
    }
    let new = ask_outside(&lab, (&lab.pods[0], 0));
    new.send_answer(3);
    eventually(|| daemon.enforcer.learning().cache().tenant("acme").is_some_and(|it| it.has_changes()));
    assert!(!new.has_answer());
    drop(transaction);
    eventually(|| new.has_answer());
    assert!(is_open(&lab, 3));
}

#[test]
fn a_resolvers_socket_that_is_older_than_the_host_rule_and_has_met_an_error_is_learnt_from() {
    let lab = lab_with_free_dns_port();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().all_updates());
    let asked = ask_outside(&lab, (&lab.node, 5000));
    (0..3).for_each(|_| asked.is_answered_with(1));
    lab.outside.nft("table inet down { chain input { type filter hook input priority 0; udp dport 53 reject; }; }");
    assert!(!asked.client.passes(&lab.listeners));
    lab.outside.nft("delete table inet down");

    daemon.apply(vec![with_hosts().tenant_update("acme")]);
    let _listener = daemon.listen(&lab.node);
    let ruleset = lab.node.nft("list ruleset");
    assert!(!ruleset.contains("invalid type"), "{ruleset}");
    assert!(!is_open(&lab, 1));
    asked.client.send();
    asked.is_answered_with(1);
    assert!(is_open(&lab, 1));
}

#[test]
fn an_answer_is_learnt_although_the_labels_of_its_connection_were_wiped() {
    let lab = lab_with_free_dns_port();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(with_hosts().all_updates());
    let (_listener, mut conntrack) = (daemon.listen(&lab.node), lab.node.run(|| Conntrack::open().unwrap()));
    for (n, caller) in [(1, (&lab.pods[0], 0)), (2, (&lab.node, 5000))] {
        let asked = ask_outside(&lab, caller);
        let entries = conntrack.find(None, |flow| flow.source == asked.from).unwrap();
        assert!(conntrack.set_label(&entries[0], u128::MAX, false).unwrap() && !is_open(&lab, n));
        asked.is_answered_with(n);
        assert!(is_open(&lab, n));
    }
}

#[test]
fn a_cache_on_the_node_is_believed_tracked_or_not() {
    let lab = lab_with_free_dns_port();
    let (cache, stub) = ("169.254.20.10:53", "127.0.0.53:53");
    lab.node.ip("addr add 169.254.20.10/32 dev lo");
    let rules = "ip daddr 169.254.20.10 udp dport 53 notrack; ip saddr 169.254.20.10 udp sport 53 notrack";
    let chain = |hook| format!("chain {hook} {{ type filter hook {hook} priority raw; {rules}; }}");
    lab.node.nft(&format!("table inet raw {{\n{}\n{}\n}}", chain("prerouting"), chain("output")));
    let mut node = node_state();
    node.cluster.resolvers.extend([cache, stub].map(|it| it.parse::<SocketAddr>().unwrap().ip()));
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply([with_hosts().all_updates(), vec![Update::Node(Arc::new(node))]].concat());
    let _listener = daemon.listen(&lab.node);

    for (n, caller, server) in
        [(1, (&lab.pods[0], 0), cache), (2, (&lab.node, 5000), cache), (3, (&lab.node, 5000), stub)]
    {
        assert!(!is_open(&lab, n));
        Asked::new(caller, server, (&lab.node, server)).is_answered_with(n);
        assert!(is_open(&lab, n), "{n}");
    }

    // Another tenant's pod and its user send what the cache would.
    let asked = Asked::new((&lab.pods[0], 0), cache, (&lab.node, cache));
    let in_a_pod = Client::bound(&lab.pods[2], 0, cache.parse().unwrap(), asked.from);
    let as_a_user = Client::bound(&lab.node, 5001, cache.parse().unwrap(), asked.from);
    for forger in [in_a_pod, as_a_user] {
        forger.socket.send_to(&answer(4), &asked.from.into()).unwrap();
    }
    drop(asked);
    Asked::new((&lab.pods[0], 0), cache, (&lab.node, cache)).is_answered_with(5);
    assert_eq!([4, 5].map(|n| is_open(&lab, n)), [false, true]);
}

#[test]
fn a_services_endpoint_is_believed_only_if_it_is_known_to_be_the_resolvers() {
    let lab = lab_with_free_dns_port();
    let endpoint: IpAddr = "10.244.0.13".parse().unwrap();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(with_hosts().all_updates());
    let _listener = daemon.listen(&lab.node);
    for (n, knows_dns_endpoints, is_listed, is_believed) in
        [(1, false, false, true), (2, true, false, false), (3, true, true, true)]
    {
        let mut node = NodeState { knows_dns_endpoints, ..node_state() };
        node.cluster.resolvers.extend(is_listed.then_some(endpoint));
        daemon.apply(vec![Update::Node(Arc::new(node))]);
        Asked::new((&lab.pods[0], 0), "10.96.0.10:53", (&lab.pods[3], "10.244.0.13:53")).is_answered_with(n);
        assert_eq!(is_open(&lab, n), is_believed, "{n}");
    }
}

#[test]
fn a_tenant_past_its_share_still_gets_its_answers_and_its_neighbour_learns() {
    let lab = lab_with_free_dns_port();
    let node = NodeState { max_answers_per_second: Some(1), ..node_state() };
    let scenario = with_hosts().with_rule("beta", json!({"hosts": ["*.example"]}));
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply([scenario.all_updates(), vec![Update::Node(Arc::new(node))]].concat());
    let _listener = daemon.listen(&lab.node);
    let flood = ask_outside(&lab, (&lab.pods[2], 0));
    (1..=200).for_each(|n| flood.is_answered_with(n));
    drop(flood);
    ask_outside(&lab, (&lab.pods[0], 0)).is_answered_with(1);
    assert!(is_open(&lab, 1));
    assert!((1..200).contains(&daemon.enforcer.learning().cache().tenant("beta").unwrap().listed_count()));
}

#[test]
fn a_users_flood_from_one_socket_reaches_the_daemon_only_within_its_share() {
    let lab = lab_with_free_dns_port();
    let node = NodeState { max_answers_per_second: Some(1), ..node_state() };
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply([with_hosts().all_updates(), vec![Update::Node(Arc::new(node))]].concat());
    let flood = ask_outside(&lab, (&lab.node, 5000));
    let resolver = OUTSIDE_RESOLVER.parse::<SocketAddr>().unwrap().into();
    let sent = (0..200).filter(|_| flood.client.socket.send_to(b".", &resolver).is_ok()).count();
    assert!((1..200).contains(&sent), "{sent}");
}

#[test]
fn an_answer_for_a_host_behind_an_unrestricted_pod_is_not_held() {
    let lab = lab_with_free_dns_port();
    lab.pods[2].ip("addr add 10.9.9.9/32 dev eth0");
    lab.node.ip("route add 10.9.9.9/32 dev link12");
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(with_hosts().all_updates());
    let _listener = daemon.listen(&lab.node);
    let server = lab.pods[3].run(|| UdpSocket::bind("10.244.0.13:53").unwrap());
    let client = lab.pods[2].run(|| UdpSocket::bind("10.9.9.9:0").unwrap());
    client.send_to(b".", "10.96.0.10:53").unwrap();
    let (_, from) = server.recv_from(&mut [0; 8]).unwrap();
    // A datagram without records is never held, so it would overtake an answer that was.
    server.send_to(&answer(1), from).unwrap();
    server.send_to(&[0; 12], from).unwrap();
    assert_eq!(client.recv(&mut [0; 512]).unwrap(), answer(1).len());
}

#[test]
fn a_user_does_not_take_anothers_answer_by_using_its_port_over_tcp() {
    let lab = lab_with_free_dns_port();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(with_hosts().with_rule("beta", json!({"hosts": ["*.example"]})).all_updates());
    let _listener = daemon.listen(&lab.node);
    let asked = ask_outside(&lab, (&lab.node, 5000));
    let resolver = OUTSIDE_RESOLVER.parse().unwrap();
    assert!(Client::new(&lab.node, 5001, Some(Tcp), asked.from.port(), resolver).passes(&lab.listeners));
    asked.is_answered_with(1);
    assert!(is_open(&lab, 1));
}
