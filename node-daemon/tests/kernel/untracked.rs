//! Packets that belong to no tracked connection, and so carry no label.

use std::io::Read;
use std::net::SocketAddr;

use postern_policy::Protocol::Udp;
use serde_json::json;
use socket2::{Domain, Protocol, Socket, Type};

use crate::lab::{Client, Daemon, Lab, fresh_port};
use crate::scenario::Scenario;

/// An allowlist, and a policy, that each allow `192.0.2.0/24` alone.
fn restrictions() -> [Scenario; 2] {
    let allow = json!({"action": "Allow", "target": {"cidrs": ["192.0.2.0/24"]}});
    [
        Scenario::default().with_rule("acme", json!({"cidr": "192.0.2.0/24"})),
        Scenario::default().with_policy(json!({"default": "Deny", "rules": [allow]})),
    ]
}

#[test]
fn what_another_table_keeps_from_being_tracked_is_still_judged() {
    for scenario in restrictions() {
        let lab = Lab::new();
        let chain = |hook| format!("chain {hook} {{ type filter hook {hook} priority raw; udp dport 80 notrack; }}");
        lab.node.nft(&format!("table inet raw {{\n{}\n{}\n}}", chain("prerouting"), chain("output")));
        let passing = |to: &str| {
            [(&lab.node, 5000), (&lab.pods[0], 0)].map(|(host, uid)| {
                Client::new(host, uid, Some(Udp), fresh_port(), to.parse().unwrap()).passes(&lab.listeners)
            })
        };
        assert_eq!(passing("198.51.100.1:80"), [true; 2]);
        Daemon::start(&lab.node, true).apply(scenario.all_updates());
        assert_eq!([passing("192.0.2.1:80"), passing("198.51.100.1:80")], [[true; 2], [false; 2]], "{scenario:?}");
    }
}

#[test]
fn a_pods_invalid_packet_is_judged() {
    const UNASKED_ECHO_REPLY: [u8; 8] = [0, 0, 0xff, 0xff, 0, 0, 0, 0];
    for scenario in restrictions() {
        let lab = Lab::new();
        let open = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4)).unwrap();
        let (pod, outside) = (lab.pods[0].run(open), lab.outside.run(open));
        outside.set_read_timeout(Some(std::time::Duration::from_secs(10))).unwrap();
        let send = |to: [u8; 4]| pod.send_to(&UNASKED_ECHO_REPLY, &SocketAddr::from((to, 0)).into()).unwrap();
        let next_arrival = || {
            let mut packet = [0; 64];
            assert_eq!((&outside).read(&mut packet).unwrap(), 28);
            [packet[16], packet[17], packet[18], packet[19]]
        };
        let (listed, unlisted) = ([192, 0, 2, 1], [198, 51, 100, 1]);
        send(unlisted);
        assert_eq!(next_arrival(), unlisted);

        Daemon::start(&lab.node, true).apply(scenario.all_updates());
        send(unlisted);
        send(listed);
        assert_eq!(next_arrival(), listed, "{scenario:?}");
    }
}
