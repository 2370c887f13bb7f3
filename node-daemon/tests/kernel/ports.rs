//! A user with more lists of ports than the property test draws.

use postern_policy::Protocol::Tcp;
use serde_json::json;

use crate::lab::{Client, Daemon, Lab, fresh_port};
use crate::scenario::Scenario;

#[test]
fn each_of_many_lists_of_ports_opens_only_its_own_addresses_as_their_number_grows_and_shrinks() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    let passes = |host: u16, port: u16| {
        let to = format!("192.0.2.{host}:{port}").parse().unwrap();
        Client::new(&lab.node, 5000, Some(Tcp), fresh_port(), to).passes(&lab.listeners)
    };
    assert!(passes(1, 80) && passes(100, 443));
    for count in [30, 40, 70, 3] {
        let scenario = (1..=count).fold(Scenario::default(), |scenario, host| {
            let ports = json!([{"port": 443}, {"port": 1000 + host}]);
            scenario.with_rule("acme", json!({"cidr": format!("192.0.2.{host}"), "ports": ports}))
        });
        daemon.apply(scenario.all_updates());
        for host in 1..=100 {
            assert_eq!([passes(host, 443), passes(host, 80)], [host <= count, false], "{host} of {count}");
        }
    }
}
