//! Selectors, groups, exceptions and audits, as tables of connection and verdict.
#![cfg(test)]

use std::sync::Arc;

use postern_policy::rules::{Allowlist, Attempt, EgressDecision, Groups, Labels, Layers, Members, Policy};
use postern_policy::{Caller, Cluster, Connection, Endpoint, Protocol};
use serde_json::{Value, from_value, json};

fn cluster() -> Cluster {
    from_value(json!({"serviceRanges": ["10.96.0.0/16"], "resolvers": [], "exemptNamespaces": []})).unwrap()
}

/// `host:port`, or `dialled>delivered` for a Service.
fn tcp(text: &str) -> Connection {
    let endpoint = |text: &str| {
        let (host, port) = text.rsplit_once(':').unwrap();
        Endpoint { address: host.parse().ok(), port: port.parse().ok(), names: host.parse().into_iter().collect() }
    };
    let (dialled, delivered) = text.split_once('>').unwrap_or((text, text));
    Connection { dialled: endpoint(dialled), ..Connection::direct(Some(Protocol::Tcp), endpoint(delivered)) }
}

fn service() -> Value {
    json!({"service": {"namespace": "shop", "name": "db"}})
}

fn pods() -> Value {
    json!({"pods": {"namespaces": [], "pods": []}})
}

fn groups() -> Groups {
    let sockets = [([10, 96, 0, 5].into(), Protocol::Tcp, 80), ([10, 244, 0, 5].into(), Protocol::Tcp, 8080)];
    [(service(), Members::of_service(sockets)), (pods(), Members::of_pods([[10, 244, 0, 9].into()]))]
        .map(|(group, members)| (from_value(group).unwrap(), Arc::new(members)))
        .into()
}

fn opens(rule: Value, labels: Option<Value>, connection: &Connection, is_echo: bool) -> bool {
    let (allowlist, labels): (Allowlist, Option<Labels>) = from_value(json!([[rule], labels])).unwrap();
    let (caller, groups) = (Caller::pod("acme", &[], "web"), groups());
    let mut attempt = Attempt::new(&caller, connection).with_labels(labels.as_ref(), None).with_groups(&groups);
    attempt.is_echo = is_echo;
    Layers::of_policies(&cluster(), Vec::new()).with_allowlist(Some(&allowlist)).judge(&attempt).allows()
}

#[test]
fn a_target_opens_its_groups_less_its_exceptions() {
    let https = json!([{"first": 443, "last": 443}]);
    for (target, to, expected) in [
        (json!({"groups": [service()]}), "10.96.0.5:80>10.244.0.77:8080", true),
        (json!({"groups": [service()]}), "10.244.0.5:8080", true),
        (json!({"groups": [service()]}), "10.244.0.5:80", false),
        (json!({"groups": [service()]}), "10.96.0.6:80>10.244.0.6:8080", false),
        (json!({"groups": [pods()], "ports": https}), "10.96.0.7:80>10.244.0.9:443", true),
        (json!({"groups": [pods()], "ports": https}), "10.244.0.9:80", false),
        (json!({"groups": [pods()], "except": ["10.244.0.0/24"]}), "10.244.0.9:80", false),
        (json!({"cidrs": ["0.0.0.0/0"], "except": ["10.0.0.0/8"]}), "192.0.2.1:80", true),
        (json!({"cidrs": ["0.0.0.0/0"], "except": ["10.0.0.0/8"]}), "10.1.1.1:80", false),
        (json!({"cidrs": ["0.0.0.0/0"], "except": ["10.0.0.0/8"]}), "10.96.0.5:80>192.0.2.1:80", true),
        (json!({"cidrs": ["0.0.0.0/0"], "except": ["10.96.0.5"]}), "10.96.0.5:80>192.0.2.1:80", false),
        (json!({"cidrs": ["0.0.0.0/0"], "except": ["10.244.0.0/16"]}), "192.0.2.1:30080>10.244.0.9:80", false),
        (json!({"groups": [service()], "except": ["10.244.0.0/16"]}), "10.96.0.5:80>10.244.0.77:8080", false),
        (json!({"hosts": ["*"]}), "unresolved.example:80", true),
        (json!({"hosts": ["*"], "except": ["10.0.0.0/8"]}), "unresolved.example:80", false),
    ] {
        assert_eq!(opens(json!({"name": "r", "target": target}), None, &tcp(to), false), expected, "{target} {to}");
    }
}

#[test]
fn icmp_is_echo_alone() {
    let rule = || json!({"name": "r", "target": {"cidrs": ["0.0.0.0/0"], "ports": [{"protocol": "ICMP", "first": 0, "last": 0}]}});
    let portless = Connection::direct(None, Endpoint { port: None, ..tcp("192.0.2.1:1").delivered });
    let attempts = [(&portless, true), (&portless, false), (&tcp("192.0.2.1:0"), false)];
    assert_eq!(attempts.map(|(to, is_echo)| opens(rule(), None, to, is_echo)), [true, false, false]);
}

#[test]
fn a_rule_with_a_selector_opens_for_the_pods_that_it_selects_and_never_for_a_user() {
    let rule = |selector: Value| json!({"name": "r", "target": {"cidrs": ["0.0.0.0/0"]}, "podSelector": selector});
    let not_db = json!([{"key": "app", "operator": "NotIn", "values": ["db"]}]);
    let callers = [Some(json!({"app": "web"})), Some(json!({})), Some(json!({"app": "db"})), None];
    let verdicts =
        |selector: &Value| callers.clone().map(|it| opens(rule(selector.clone()), it, &tcp("192.0.2.1:1"), false));
    assert_eq!((verdicts(&not_db), verdicts(&json!([]))), ([true, true, false, false], [true, true, true, false]));
}

#[test]
fn an_audit_changes_no_verdict_and_tells_what_all_rules_together_would_do() {
    let list = |cidr: &str| from_value::<Allowlist>(json!([{"name": cidr, "target": {"cidrs": [cidr]}}])).unwrap();
    let (enforced, audit, cluster, caller) =
        (list("192.0.2.1"), list("192.0.2.2"), cluster(), Caller::pod("acme", &[], "a"));
    let judge = |allowlist: Option<&Allowlist>| {
        let mut layers = Layers::of_policies(&cluster, Vec::new()).with_allowlist(allowlist);
        layers.audit = Some(&audit);
        ["192.0.2.1:1", "192.0.2.2:1", "192.0.2.3:1"].map(|to| {
            let verdict = layers.judge(&Attempt::new(&caller, &tcp(to)));
            (verdict.allows(), verdict.audited.is_some_and(EgressDecision::allows))
        })
    };
    assert_eq!(judge(None), [(true, false), (true, true), (true, false)]);
    assert_eq!(judge(Some(&enforced)), [(true, true), (false, true), (false, false)]);
}

#[test]
fn a_policy_with_a_selector_passes_over_callers_of_no_namespace() {
    let policy: Policy = from_value(json!({"name": "p", "default": "Deny", "namespaceSelector": []})).unwrap();
    assert!(policy.applies(&Caller::pod("acme", &[], "web"), Some(&Labels::default())));
    assert!(!policy.applies(&Caller::federated("partner"), None));
}

#[test]
fn a_rule_with_holes_shadows_nothing_and_a_group_is_covered_only_by_itself_or_by_everything() {
    let echo = json!([{"protocol": "ICMP", "first": 0, "last": 0}]);
    for (earlier, later, is_shadowed) in [
        (json!({"except": ["10.0.0.0/8"]}), json!({"cidrs": ["10.1.0.0/16"]}), false),
        (json!({"cidrs": ["0.0.0.0/0"]}), json!({"groups": [pods()]}), false),
        (json!({"cidrs": ["0.0.0.0/0"]}), json!({"withinTenant": true}), false),
        (json!({"groups": [service(), pods()]}), json!({"groups": [pods()]}), true),
        (json!({}), json!({"withinTenant": true}), true),
        (json!({"ports": [{"first": 1, "last": 65535}]}), json!({"ports": echo}), false),
        (json!({"ports": echo}), json!({"ports": echo}), true),
    ] {
        let rules = [&earlier, &later].map(|target| json!({"name": "r", "action": "Allow", "target": target}));
        let policy: Policy = from_value(json!({"name": "p", "default": "Deny", "rules": rules})).unwrap();
        assert_eq!(!policy.shadowed_rules(&cluster()).is_empty(), is_shadowed, "{earlier} {later}");
    }
}
