//! DNS packets on their way through the daemon. Kernels differ in which of two expressions queues them.

use std::time::{Duration, Instant};

use postern_node::dns::Listener;
use postern_policy::Protocol::Udp;
use serde_json::json;

use crate::lab::{Client, Daemon, Lab, fresh_port};
use crate::scenario::Scenario;

#[test]
fn only_a_tenant_with_host_rules_waits_for_the_daemon_and_nobody_waits_without_one() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().with_rule("acme", json!({"hosts": ["*.example"]})).all_updates());
    let resolver = "[2001:db8::80]:53".parse().unwrap();
    let client = |uid: u32| Client::new(&lab.node, uid, Some(Udp), fresh_port(), resolver);
    assert!(client(5000).passes(&lab.listeners));

    let mut listener = lab.node.run(|| Listener::bind(0).unwrap());
    assert!(client(5001).passes(&lab.listeners) && !listener.receive(Instant::now()).unwrap());
    client(5000).socket.send_to(b"query", &resolver.into()).unwrap();
    assert!(listener.receive(Instant::now()).unwrap() && !lab.listeners.received());

    assert_eq!(listener.answers(daemon.enforcer.world(), Instant::now()).len(), 0);
    listener.release().unwrap();
    let deadline = Instant::now() + Duration::from_secs(10);
    while !lab.listeners.received() {
        assert!(Instant::now() < deadline, "the query was not released");
    }
}

#[test]
fn a_resolvers_socket_that_is_older_than_the_host_rule_and_has_met_an_error_is_overheard() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().all_updates());
    let client = Client::new(&lab.node, 5000, Some(Udp), fresh_port(), "[2001:db8::80]:53".parse().unwrap());
    assert!((0..3).all(|_| client.passes(&lab.listeners)));
    lab.outside.nft("table inet down { chain input { type filter hook input priority 0; udp dport 53 reject; }; }");
    assert!(!client.passes(&lab.listeners));
    lab.outside.nft("delete table inet down");

    daemon.apply(vec![Scenario::default().with_rule("acme", json!({"hosts": ["*.example"]})).tenant_update("acme")]);
    let mut listener = lab.node.run(|| Listener::bind(0).unwrap());
    assert!(!lab.node.nft("list ruleset").contains("invalid type"));
    client.send();
    assert!(listener.receive(Instant::now()).unwrap() && !lab.listeners.received());
}
