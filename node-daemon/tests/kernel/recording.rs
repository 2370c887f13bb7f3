//! What is recorded of real connections, for `postern flows`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use postern_node::flows::{Recorder, Tally};
use postern_node::place::Place;
use postern_policy::Protocol;
use serde_json::json;

use crate::lab::{Client, Daemon, Lab, eventually, fresh_port};
use crate::scenario::Scenario;

const UDP: Option<Protocol> = Some(Protocol::Udp);
const TCP: Option<Protocol> = Some(Protocol::Tcp);

struct Record {
    recorder: Recorder,
    tally: Arc<Tally>,
    /// By `TENANT WORKLOAD DESTINATION PORT VERDICT RULE`, the count.
    flows: BTreeMap<String, i64>,
    dropped: BTreeMap<String, i64>,
}

impl Record {
    fn start(lab: &Lab, daemon: &Daemon) -> Self {
        let (learning, tally) = (Arc::clone(daemon.enforcer.learning()), Arc::new(Tally::default()));
        let recorder = lab.node.run(|| Recorder::start(0, learning, Arc::clone(&tally)).unwrap());
        Self { recorder, tally, flows: BTreeMap::new(), dropped: BTreeMap::new() }
    }

    /// Packets are read in order, so by then all that came before this flow has been recorded too.
    fn comes_to_have(&mut self, line: &str) {
        eventually(|| {
            for (tenant, flows) in self.tally.take_due(Instant::now() + Duration::from_secs(100)) {
                *self.dropped.entry(tenant.clone()).or_default() += flows.log.dropped;
                for it in flows.log.flows {
                    let rule = Vec::from_iter(it.policy.iter().chain(&it.rule).cloned()).join("/");
                    let line = format!(
                        "{tenant} {} {} {} {:?} {rule}",
                        it.workload,
                        it.destination(),
                        it.port_text(),
                        it.verdict
                    );
                    println!("{line}");
                    *self.flows.entry(line.trim_end().into()).or_default() += it.count;
                }
            }
            self.flows.contains_key(line)
        });
    }
}

fn from_pod(lab: &Lab, pod: usize, protocol: Option<Protocol>, to: &str) -> Client {
    Client::new(&lab.pods[pod], 0, protocol, fresh_port(), to.parse().unwrap())
}

fn audited(tenant: &'static str, scenario: Scenario) -> Scenario {
    scenario.with_rule(tenant, json!({"mode": "Audit", "defaultDeny": true}))
}

#[test]
fn an_audited_tenants_connections_pass_and_get_the_verdict_that_enforcing_would_give() {
    let lab = Lab::new();
    let web = json!({"mode": "Audit", "podSelector": {"matchLabels": {"app": "web"}}, "hosts": ["api.example.com"]});
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(audited("acme", Scenario::default().with_rule("acme", web)).all_updates());
    daemon.learn("acme", &"api.example.com".parse().unwrap(), [192, 0, 2, 1].into());
    let mut record = Record::start(&lab, &daemon);

    let user = |to: &str| Client::new(&lab.node, 5000, TCP, fresh_port(), to.parse().unwrap());
    for client in [
        from_pod(&lab, 0, TCP, "192.0.2.1:443"),
        from_pod(&lab, 0, TCP, "192.0.2.1:443"),
        from_pod(&lab, 1, TCP, "192.0.2.1:443"),
        from_pod(&lab, 0, UDP, "10.96.0.5:80"),
        from_pod(&lab, 0, TCP, "[fd00:96::5]:80"),
        from_pod(&lab, 0, None, "[2001:db8::9]:0"),
        user("10.96.0.5:80"),
        // Neither a look-up, nor traffic within the tenant, nor another tenant's is recorded.
        from_pod(&lab, 0, UDP, "10.96.0.10:53"),
        from_pod(&lab, 0, TCP, "10.96.0.6:443"),
        from_pod(&lab, 2, TCP, "192.0.2.1:443"),
        user("198.51.100.1:80"),
    ] {
        assert!(client.passes(&lab.listeners));
    }
    record.comes_to_have("acme uid:5000 198.51.100.1 80/TCP WouldDeny");
    let expected = [
        ("acme Pod/job api.example.com 443/TCP WouldDeny", 1),
        ("acme Pod/web 10.96.0.5 80/UDP WouldDeny", 1),
        ("acme Pod/web 2001:db8::9 ICMP WouldDeny", 1),
        ("acme Pod/web api.example.com 443/TCP Allowed rule-0", 2),
        ("acme Pod/web fd00:96::5 80/TCP WouldDeny", 1),
        ("acme uid:5000 10.96.0.5 80/TCP WouldDeny", 1),
        ("acme uid:5000 198.51.100.1 80/TCP WouldDeny", 1),
    ];
    expected.iter().for_each(|(line, _)| record.comes_to_have(line));
    assert_eq!(record.flows, expected.map(|(line, count)| (line.to_owned(), count)).into());
}

#[test]
fn a_refusal_is_recorded_without_an_audit_and_names_what_was_dialled_and_what_decided() {
    let lab = Lab::new();
    let clients = || [from_pod(&lab, 0, TCP, "10.96.0.5:80"), from_pod(&lab, 2, UDP, "192.0.2.1:8090")];
    assert!(clients().iter().all(|client| client.passes(&lab.listeners)));
    let policy = json!({"default": "Allow", "rules": [{"name": "high", "action": "Deny", "target": {"ports": [{"port": 8090}]}}]});
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().with_rule("acme", json!({"defaultDeny": true})).with_policy(policy).all_updates());
    daemon.learn("acme", &"api.shop.svc.cluster.local".parse().unwrap(), [10, 96, 0, 5].into());
    daemon.learn("acme", &"api.shop".parse().unwrap(), [10, 96, 0, 5].into());
    let mut record = Record::start(&lab, &daemon);

    assert!(!clients().iter().any(|client| client.passes(&lab.listeners)));
    record.comes_to_have("acme Pod/web api.shop.svc.cluster.local 80/TCP Denied");
    record.comes_to_have("beta Pod/web 192.0.2.1 8090/UDP Denied policy-0/high");
    assert_eq!(record.flows.len(), 2);
}

#[test]
fn a_connection_that_was_open_before_the_audit_is_recorded() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(Scenario::default().all_updates());
    let pool = from_pod(&lab, 0, TCP, "10.96.0.5:80");
    assert!(pool.passes(&lab.listeners));

    daemon.apply(audited("acme", Scenario::default()).all_updates());
    let mut record = Record::start(&lab, &daemon);
    record.recorder.follow([(Place::NODE, daemon.enforcer.applied())]);
    record.comes_to_have("acme Pod/web 10.96.0.5 80/TCP WouldDeny");
}

#[test]
fn enforcing_keeps_a_connection_whose_name_expired_during_the_audit() {
    let keeps = |during: Scenario| {
        let lab = Lab::new();
        let mut daemon = Daemon::start(&lab.node, true);
        daemon.apply(during.all_updates());
        daemon.learn("acme", &"db.example.com".parse().unwrap(), [192, 0, 2, 1].into());
        let pool = from_pod(&lab, 0, UDP, "192.0.2.1:443");
        assert!(pool.passes(&lab.listeners));
        daemon.enforcer.learning().cache().tenant_mut("acme").expire(Timestamp::now().as_second() + 3600, 10);
        daemon.apply(during.with_rule("acme", json!({"hosts": ["db.example.com"]})).all_updates());
        assert!(!from_pod(&lab, 0, UDP, "192.0.2.1:443").passes(&lab.listeners));
        pool.passes(&lab.listeners)
    };
    assert_eq!([keeps(Scenario::default()), keeps(audited("acme", Scenario::default()))], [false, true]);
}

#[test]
fn a_scan_is_reported_as_incomplete_and_a_busy_client_hides_none_of_its_rare_destinations() {
    let lab = Lab::new();
    let mut daemon = Daemon::start(&lab.node, true);
    daemon.apply(audited("beta", audited("acme", Scenario::default())).all_updates());
    let mut record = Record::start(&lab, &daemon);

    let scanner = from_pod(&lab, 0, UDP, "192.0.2.1:1");
    for port in 10_000..20_000 {
        scanner.socket.send_to(b".", &SocketAddr::from(([192, 0, 2, 1], port)).into()).unwrap();
    }
    lab.pods[2].run(|| {
        for to in std::iter::repeat_n("192.0.2.1:80", 3000).chain(["198.51.100.1:443"]) {
            std::net::UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b".", to).unwrap();
        }
    });
    record.comes_to_have("beta Pod/web 198.51.100.1 443/UDP WouldDeny");
    assert_eq!((record.dropped["acme"] > 0, record.dropped["beta"]), (true, 0));
}
