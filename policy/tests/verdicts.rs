//! The evaluator, as tables of connection and verdict.
#![cfg(test)]

use postern_policy::egress::Allowlist;
use postern_policy::forwarding::Policy;
use postern_policy::{Caller, Cluster, Connection, Endpoint, Layers, Protocol, Transport};
use serde_json::{Value, from_value, json};

fn cluster() -> Cluster {
    from_value(
        json!({"serviceRanges": ["10.96.0.0/16"], "resolvers": ["10.96.0.10"], "exemptNamespaces": ["kube-system"]}),
    )
    .unwrap()
}

fn endpoint(text: &str) -> Endpoint {
    let (host, port) = text.rsplit_once(':').unwrap();
    Endpoint { address: host.parse().ok(), port: port.parse().ok(), names: host.parse().into_iter().collect() }
}

/// `host:port`, or `dialled>delivered` for a Service.
fn tcp(text: &str) -> Connection {
    let (dialled, delivered) = text.split_once('>').unwrap_or((text, text));
    Connection { dialled: endpoint(dialled), ..Connection::direct(Some(Protocol::Tcp), endpoint(delivered)) }
}

fn ports(first: u16, last: u16) -> Value {
    json!([{"first": first, "last": last}])
}

fn policy(default: &str, mut rules: Value) -> Policy {
    for (index, rule) in rules.as_array_mut().unwrap().iter_mut().enumerate() {
        rule["name"] = index.to_string().into();
        rule.as_object_mut().unwrap().entry("action").or_insert("Allow".into());
    }
    from_value(json!({"name": "p", "default": default, "rules": rules})).unwrap()
}

fn web() -> Caller {
    Caller::pod("acme", &["tier:gold".into()], "web")
}

fn tunnel(transport: Transport, id: &str) -> Caller {
    Caller { transport, transport_host: None, tenant: None, principals: vec![id.into()] }
}

fn allows(policy: &Policy, caller: &Caller, to: &str) -> bool {
    Layers { cluster: &cluster(), allowlist: None, tenancy: None, crossings: &[], policies: vec![policy] }
        .judge(caller, &tcp(to))
        .allows()
}

fn listed(target: Value, connection: &Connection) -> bool {
    let allowlist: Allowlist = from_value(json!([{"name": "r", "target": target}])).unwrap();
    Layers { cluster: &cluster(), allowlist: Some(&allowlist), tenancy: None, crossings: &[], policies: vec![] }
        .judge(&web(), connection)
        .allows()
}

#[test]
fn only_a_range_inside_the_service_range_matches_before_translation() {
    let service = tcp("10.96.0.5:80>192.168.1.9:8080");
    assert!(listed(json!({"cidrs": ["192.168.0.0/16"], "ports": ports(8080, 8080)}), &service));
    assert!(listed(json!({"cidrs": ["10.96.0.5"], "ports": ports(80, 80)}), &service));
    assert!(!listed(json!({"cidrs": ["10.96.0.5"], "ports": ports(8080, 8080)}), &service));
    assert!(!listed(json!({"cidrs": ["10.0.0.0/8"]}), &service));
}

#[test]
fn dns_and_the_tenants_own_pods_pass_any_allowlist() {
    let elsewhere = json!({"cidrs": ["192.0.2.0/24"]});
    assert!(listed(elsewhere.clone(), &tcp("10.96.0.10:53>10.244.0.2:53")));
    assert!(!listed(elsewhere.clone(), &tcp("10.96.0.10:9153>10.244.0.2:9153")));
    assert!(!listed(elsewhere.clone(), &tcp("198.51.100.1:53")));
    assert!(listed(elsewhere, &Connection { within_tenant: true, ..tcp("10.244.1.7:80") }));
}

#[test]
fn the_first_matching_rule_wins() {
    let policy = policy("Deny", json!([{}, {"action": "Deny", "target": {"hosts": ["bad.example"]}}]));
    assert!(allows(&policy, &web(), "bad.example:443"));
}

#[test]
fn a_rule_with_a_host_a_principal_and_a_transport_needs_all_three() {
    let policy = policy("Deny", json!([{"target": {"hosts": ["db-*"]}, "principals": ["ann"], "transports": ["Tls"]}]));
    assert!(allows(&policy, &tunnel(Transport::Tls, "ann"), "db-1:5432"));
    assert!(!allows(&policy, &tunnel(Transport::Tls, "ann"), "web-1:5432"));
    assert!(!allows(&policy, &tunnel(Transport::Tls, "bob"), "db-1:5432"));
    assert!(!allows(&policy, &tunnel(Transport::Tcp, "ann"), "db-1:5432"));
}

#[test]
fn webtransport_reaches_only_control_channels_while_tcp_reaches_everything() {
    let policy = policy(
        "Allow",
        json!([
            {"target": {"hosts": ["alknet-*"]}, "transports": ["WebTransport"]},
            {"action": "Deny", "transports": ["WebTransport"]},
        ]),
    );
    assert!(allows(&policy, &tunnel(Transport::WebTransport, "a"), "alknet-control:1"));
    assert!(!allows(&policy, &tunnel(Transport::WebTransport, "a"), "example.com:443"));
    assert!(allows(&policy, &tunnel(Transport::Tcp, "a"), "example.com:443"));
}

#[test]
fn a_transport_host_must_be_known_to_match() {
    let policy = policy("Deny", json!([{"transportHosts": ["*.edge.example"]}]));
    let dialled = |host: &str| Caller { transport_host: host.parse().ok(), ..tunnel(Transport::Tls, "a") };
    assert!(allows(&policy, &dialled("eu.edge.example"), "x:1"));
    assert!(!allows(&policy, &dialled("eu.other.example"), "x:1"));
    assert!(!allows(&policy, &web(), "x:1"));
}

#[test]
fn no_policy_touches_an_exempt_namespace_or_a_caller_it_does_not_name() {
    let mut policy = policy("Deny", json!([]));
    assert!(!allows(&policy, &web(), "192.0.2.1:80"));
    assert!(allows(&policy, &Caller::pod("kube-system", &[], "default"), "192.0.2.1:80"));
    policy.applies_to = vec!["tier:gold".into()];
    assert!(!allows(&policy, &web(), "192.0.2.1:80"));
    assert!(allows(&policy, &Caller::host("other", &[], 5001), "192.0.2.1:80"));
}

#[test]
fn only_an_enforced_policy_denies_and_only_one_that_cuts_ends_live_connections() {
    for (mode, existing, expected) in
        [("Enforce", "Keep", (false, true)), ("Enforce", "Cut", (false, false)), ("Audit", "Cut", (true, true))]
    {
        let policy: Policy =
            from_value(json!({"name": "p", "default": "Deny", "mode": mode, "existingConnections": existing})).unwrap();
        let cluster = cluster();
        let verdict =
            Layers { cluster: &cluster, allowlist: None, tenancy: None, crossings: &[], policies: vec![&policy] }
                .judge(&web(), &tcp("x:1"));
        assert_eq!((verdict.allows(), verdict.keeps()), expected, "{mode} {existing}");
    }
}

#[test]
fn a_rule_is_shadowed_only_when_earlier_ones_cover_all_of_it() {
    let to = |cidr: &str| json!({"target": {"cidrs": [cidr]}});
    let on = |first, last| json!({"target": {"ports": ports(first, last)}});
    let named = |host: &str| json!({"target": {"hosts": [host]}});
    for (rules, covered_by) in [
        (json!([{}, named("a.example")]), "0"),
        (json!([to("10.0.0.0/9"), to("192.0.2.0/24"), to("10.128.0.0/9"), to("10.0.0.0/8")]), "0 2"),
        (json!([to("10.0.0.0/9"), to("10.0.0.0/8")]), ""),
        (json!([to("10.0.0.0/8"), to("10.96.0.5")]), ""),
        (json!([to("0.0.0.0/0"), to("::/0")]), ""),
        (json!([on(1, 99), on(100, 200), on(50, 150)]), "0 1"),
        (json!([on(1, 99), on(101, 200), on(50, 150)]), ""),
        (json!([on(1, 65535), {}]), ""),
        (json!([named("*.example"), named("db-*.example")]), "0"),
        (json!([named("*"), to("192.0.2.1")]), ""),
        (json!([{"principals": ["tenant:acme"]}, {"principals": ["serviceaccount:acme/web"]}]), "0"),
        (json!([{"principals": ["a"]}, {"principals": ["a", "b"]}]), ""),
        (json!([{"transports": ["Pod"]}, {"transports": ["Host"]}, {"transports": ["Pod", "Host"]}]), "0 1"),
        (json!([{"transportHosts": ["*"]}, {}]), ""),
    ] {
        let policy = policy("Deny", rules.clone());
        let shadowed = policy.shadowed_rules(&cluster());
        let found: Vec<_> =
            shadowed.iter().flat_map(|found| &found.covered_by).map(|rule| rule.name.as_str()).collect();
        assert_eq!(found.join(" "), covered_by, "{rules}");
        assert!(shadowed.iter().all(|found| Some(found.rule) == policy.rules.last()), "{rules}");
    }
}
