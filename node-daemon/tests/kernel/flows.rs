//! Tracked connections that outlive their opener.

use postern_policy::Protocol::Udp;
use serde_json::json;

use crate::lab::{Client, Daemon, Lab, fresh_port};
use crate::scenario::Scenario;

#[test]
fn a_user_who_binds_the_port_of_a_tracked_connection_does_not_inherit_its_verdict() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().with_rule("acme", json!({"cidr": "192.0.2.0/24"})).all_updates());
    for (opener, to, allowed) in
        [(0, "198.51.100.1:80", false), (5001, "[2001:db8::9]:80", false), (0, "192.0.2.1:80", true)]
    {
        let port = fresh_port();
        let passes =
            |uid: u32| Client::new(&lab.node, uid, Some(Udp), port, to.parse().unwrap()).passes(&lab.listeners);
        assert!(passes(opener));
        assert_eq!(passes(5000), allowed, "{to}");
        assert!(passes(opener));
    }
}

#[test]
fn a_connection_from_before_the_first_daemon_meets_allowlists_and_policies_that_cut_but_not_those_that_keep() {
    let deny_all =
        |existing: &str| Scenario::default().with_policy(json!({"default": "Deny", "existingConnections": existing}));
    for (scenario, goes_on) in [
        (Scenario::default().with_rule("acme", json!({"cidr": "198.51.100.0/24"})), false),
        (deny_all("Cut"), false),
        (deny_all("Keep"), true),
    ] {
        let lab = Lab::new();
        let clients = [(&lab.node, 5000), (&lab.pods[0], 0)]
            .map(|(host, uid)| Client::new(host, uid, None, fresh_port(), "192.0.2.1:0".parse().unwrap()));
        assert!(clients.iter().all(|client| client.passes(&lab.listeners)));
        Daemon::start(&lab.node, true).apply(scenario.all_updates());
        assert_eq!(clients.map(|client| client.passes(&lab.listeners)), [goes_on; 2], "{scenario:?}");
    }
}
