//! A tunnel server's questions.

use std::sync::Arc;

use postern_authz::Feed;
use postern_crds::internal::{DocumentSpec, GroupRoster};
use postern_policy::rules::{Group, Members, Selector};
use postern_runtime::{Change, Key};
use serde_json::{Value, json};

use crate::client::{Ask, Reply};
use crate::fixture::{Running, merged, object};

impl Running {
    pub fn policy(&mut self, name: &str, spec: Value) {
        let policy = Feed::compile_policy(object("ForwardingPolicy", json!({"name": name}), spec, Value::Null));
        self.feed.update_policies(Change::Upsert(Key::global(name), policy));
    }

    /// Asks whether `alice`, of `tier:gold`, reaches `db.example:5432` over Tcp, apart from `changes`.
    pub fn check(&self, changes: Value) -> Reply {
        let identity = json!({"id": "alice", "scopes": ["tier:gold"]});
        let question = json!({"identity": identity, "transport": "Tcp", "host": "db.example", "port": 5432});
        self.ask(&Ask::new("POST", "/v1/forwarding/check").body(&merged(question, changes).to_string()))
    }

    fn allows(&self, changes: Value) -> bool {
        self.check(changes).json()["allowed"].as_bool().unwrap()
    }
}

#[test]
fn every_policy_that_applies_must_allow_and_the_answer_names_the_one_that_decided() {
    let mut service = Running::start(json!({}));
    assert_eq!(service.check(json!({})).json(), json!({"allowed": true, "policy": null, "rule": null}));

    service.policy(
        "all",
        json!({"default": "Deny", "rules": [{"name": "db", "action": "Allow", "target": {"hosts": ["db*.example"]}}]}),
    );
    assert_eq!(service.check(json!({})).json(), json!({"allowed": true, "policy": "all", "rule": "db"}));
    assert_eq!(
        service.check(json!({"host": "web.example"})).json(),
        json!({"allowed": false, "policy": "all", "rule": null})
    );

    service.policy("gold", json!({"appliesTo": ["tier:gold"], "default": "Allow", "rules": [{"action": "Deny"}]}));
    assert_eq!(service.check(json!({})).json(), json!({"allowed": false, "policy": "gold", "rule": "rules[0]"}));
    assert!(service.allows(json!({"identity": {"id": "bob"}})));

    service.policy("gold", json!({"appliesTo": ["bob"], "default": "Deny"}));
    assert!(service.allows(json!({})) && !service.allows(json!({"identity": {"id": "bob"}})));
}

#[test]
fn web_transport_can_be_kept_to_control_channels_of_one_server_name() {
    let mut service = Running::start(json!({}));
    let rules = json!([
        {"action": "Allow", "transports": ["WebTransport"], "transportHosts": ["*.edge.example"], "target": {"hosts": ["alknet-*"]}},
        {"action": "Deny", "transports": ["WebTransport"]},
    ]);
    service.policy("channels", json!({"default": "Allow", "rules": rules}));
    let over = |dialled: Option<&str>, host: &str| {
        service.allows(json!({"transport": "WebTransport", "transportHost": dialled, "host": host}))
    };
    assert!(over(Some("A.Edge.Example."), "alknet-control") && service.allows(json!({})));
    assert!(!over(Some("a.edge.example"), "alknet.example.com"));
    assert!([Some("other.example"), Some("192.0.2.1"), None].iter().all(|&dialled| !over(dialled, "alknet-control")));
}

#[test]
fn no_spelling_of_a_destination_slips_past_a_cidr_rule() {
    let mut service = Running::start(json!({}));
    let target = json!({"cidrs": ["192.0.2.0/24", "2001:db8::/32"], "ports": [{"port": 5432, "protocol": "TCP"}]});
    service.policy("inside", json!({"default": "Allow", "rules": [{"action": "Deny", "target": target}]}));
    assert!(
        service.allows(json!({"address": "198.51.100.7"})) && service.allows(json!({"host": "192.0.2.7", "port": 1}))
    );
    for spelling in ["192.0.2.7", "::ffff:192.0.2.7", "2001:DB8::1", "[2001:db8::1]"] {
        assert!(
            !service.allows(json!({"address": spelling})) && !service.allows(json!({"host": spelling})),
            "{spelling}"
        );
    }
}

#[test]
fn no_spelling_of_loopback_slips_past_a_deny_of_it() {
    let mut service = Running::start(json!({}));
    let target = json!({"cidrs": ["127.0.0.0/8", "::1"]});
    service.policy("inside", json!({"default": "Allow", "rules": [{"action": "Deny", "target": target}]}));
    for host in ["127.1", "2130706433", "0x7f.0.0.1", "0X7F000001", "0177.0.0.1", "127.1.", "0"] {
        assert!(service.check(json!({"host": host})).message().contains("four decimal parts"), "{host}");
        assert!(!service.allows(json!({"host": host, "address": "127.0.0.1"})), "{host}");
    }
    for host in ["0.0.0.0", "::", "::ffff:0.0.0.0"] {
        assert!(!service.allows(json!({"host": host})), "{host}");
    }
    assert!(["127.example", "0xford", "cafe"].iter().all(|host| service.allows(json!({"host": host}))));

    let rules = json!([{"action": "Deny", "target": {"cidrs": ["0.0.0.0/8"]}}]);
    service.policy("inside", json!({"default": "Allow", "rules": rules}));
    assert!(!service.allows(json!({"host": "0.0.0.0"})));
}

#[test]
fn a_control_channel_on_port_0_matches_only_rules_without_ports() {
    let mut service = Running::start(json!({}));
    let every_port = json!([{"port": 1, "endPort": 65535}]);
    for (target, allowed) in [(json!({"hosts": ["alknet-*"]}), true), (json!({"ports": every_port}), false)] {
        service.policy("channels", json!({"default": "Deny", "rules": [{"action": "Allow", "target": target}]}));
        assert_eq!(service.allows(json!({"host": "alknet-control", "port": 0})), allowed);
    }
}

#[test]
fn a_policy_in_audit_mode_denies_nothing_and_is_counted() {
    let mut service = Running::start(json!({}));
    service.policy("trial", json!({"default": "Deny", "mode": "Audit"}));
    let audited = json!([{"policy": "trial", "rule": null}]);
    assert_eq!(
        service.check(json!({})).json(),
        json!({"allowed": true, "policy": null, "rule": null, "audited": audited})
    );
    assert_eq!(service.metric(r#"decisions_total{endpoint="forwarding",outcome="audited"}"#), 1);
}

#[test]
fn a_policy_that_cannot_be_compiled_denies_its_own_callers_everything() {
    let mut service = Running::start(json!({}));
    for (cidr, allowed) in [("192.0.2.0/24", true), ("192.0.2.7/24", false)] {
        let rules = json!([{"action": "Deny", "target": {"cidrs": [cidr]}}]);
        service.policy("gold", json!({"appliesTo": ["tier:gold"], "default": "Allow", "rules": rules}));
        assert_eq!(service.allows(json!({})), allowed);
        assert!(service.allows(json!({"identity": {"id": "bob"}})));
    }
}

#[test]
fn an_unclear_question_is_refused_with_its_cause() {
    let service = Running::start(json!({}));
    for (changes, cause) in [
        (json!({"adress": "192.0.2.7"}), "unknown field `adress`"),
        (json!({"address": "192.0.2"}), "address: not an IP address"),
        (json!({"host": "192.0.2.7", "address": "192.0.2.8"}), "host is another address"),
        (json!({"host": "db.example:5432"}), "host: expected"),
        (json!({"host": "fe80::1%eth0"}), "host: expected"),
        (json!({"transportHost": "https://edge.example"}), "transportHost: expected"),
        (json!({"transport": "Pod"}), "transport: expected"),
        (json!({"port": 65536}), "expected u16"),
    ] {
        let reply = service.check(changes);
        assert_eq!(reply.outcome(), "400 bad_request");
        assert!(reply.message().contains(cause), "{reply:?}");
    }
}

fn roster(group: &Group, address: &str) -> (Key, DocumentSpec) {
    let members = Arc::new(Members::of_pods([address.parse().unwrap()]));
    let content = json!(GroupRoster { group: group.clone(), members }).to_string();
    (Key::global(&GroupRoster::name_of(group)), DocumentSpec { content, continued_in: Vec::new() })
}

fn reached(service: &Running) -> [bool; 2] {
    ["10.244.0.1", "10.244.0.2"].map(|host| service.allows(json!({"host": host})))
}

#[test]
fn a_rule_that_names_pods_follows_their_roster() {
    let mut service = Running::start(json!({}));
    let target = json!({"pods": [{"namespaceSelector": {}}]});
    service.policy("pods", json!({"default": "Deny", "rules": [{"action": "Allow", "target": target}]}));
    let group = Group::Pods { namespaces: Selector::default(), pods: Selector::default() };
    assert_eq!(reached(&service), [false, false]);
    for (address, expected) in [("10.244.0.1", [true, false]), ("10.244.0.2", [false, true])] {
        let (key, roster) = roster(&group, address);
        service.feed.update_groups(Change::Upsert(key, roster));
        assert_eq!(reached(&service), expected);
    }
}

#[test]
fn a_deny_whose_roster_is_late_opens_nothing() {
    let mut service = Running::start(json!({}));
    let denying = |app: &str| {
        let pods = json!([{"namespaceSelector": {}, "podSelector": {"matchLabels": {"app": app}}}]);
        json!({"default": "Allow", "rules": [{"action": "Deny", "target": {"pods": pods}}]})
    };
    let group = |app: &str| {
        let policy = Feed::compile_policy(object("ForwardingPolicy", json!({"name": "p"}), denying(app), Value::Null));
        policy.rules[0].target.groups[0].clone()
    };
    service.policy("p", denying("first"));
    assert_eq!(reached(&service), [false, false]);
    let (key, first) = roster(&group("first"), "10.244.0.1");
    service.feed.update_groups(Change::Upsert(key.clone(), first.clone()));
    assert_eq!(reached(&service), [false, true]);

    service.policy("p", denying("second"));
    service.feed.update_groups(Change::Remove(key, first));
    assert_eq!(reached(&service), [false, true]);
    let (key, second) = roster(&group("second"), "10.244.0.2");
    service.feed.update_groups(Change::Upsert(key, second));
    assert_eq!(reached(&service), [true, false]);
}
