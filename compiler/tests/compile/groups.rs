//! Rules that name Services and pods, audits, and what is said of recorded flows.

use jiff::Timestamp;
use postern_compiler::{AddressBook, GroupIndex, rosters};
use postern_crds::internal::Subject;
use postern_crds::v1alpha1::flows::{Flow, FlowVerdict};
use serde_json::{Value, json};

use crate::Cluster;

const SHOP: &str = "
- {kind: Namespace, name: shop, labels: {team: sales}}
- {kind: Namespace, name: acme}
- {kind: Pod, name: shop/db, labels: {app: db}, status: {podIPs: [{ip: 10.244.1.5}]}}
- {kind: Pod, name: shop/web, labels: {app: web}, status: {podIPs: [{ip: 10.244.1.6}]}}
- {kind: Pod, name: shop/done, labels: {app: db}, status: {phase: Succeeded, podIPs: [{ip: 10.244.1.7}]}}
- kind: Service
  name: shop/db
  spec: {clusterIP: 10.96.0.5, externalIPs: [192.0.2.1], ports: [{name: sql, port: 5432}, {name: admin, port: 80}]}
- kind: EndpointSlice
  name: shop/db-1
  labels: {kubernetes.io/service-name: db}
  addressType: IPv4
  endpoints: [{addresses: [10.244.1.5], conditions: {ready: false}}]
  ports: [{name: sql, port: 15432}, {name: admin, port: 80}]
";

fn with_rule(spec: &str) -> Cluster {
    let mut cluster = Cluster::with("[]");
    cluster.apply(&format!("{SHOP}- {{kind: TenantEgressRule, name: acme/rule, spec: {spec}}}"));
    cluster
}

fn members(cluster: &Cluster) -> Value {
    json!(Vec::from_iter(cluster.preview().groups.into_values()))
}

#[test]
fn a_service_is_its_listed_ports_at_its_address_and_at_endpoints_that_need_not_be_ready() {
    let cluster = with_rule("{services: [{namespace: shop, name: db}], ports: [{port: 5432}]}");
    assert_eq!(members(&cluster), json!([{"sockets": [["10.96.0.5", "TCP", 5432], ["10.244.1.5", "TCP", 15432]]}]));
    let missing = with_rule("{services: [{namespace: shop, name: later}]}");
    assert_eq!((members(&missing), missing.problems()), (json!([{}]), Vec::new()));
}

#[test]
fn churn_changes_the_rosters_that_it_concerns_and_no_plan() {
    let pods = "{namespaceSelector: {matchLabels: {team: sales}}, podSelector: {matchLabels: {app: db}}}";
    let mut cluster = with_rule(&format!("{{pods: [{pods}]}}"));
    assert_eq!(members(&cluster), json!([{"pods": ["10.244.1.5"]}]));
    let (mut index, plan) = (GroupIndex::default(), cluster.plan("tenant.acme"));
    let subject = Subject::Tenant("acme".into());
    let roster = index.set(&subject, cluster.preview().groups.keys());

    for (change, is_concerned, addresses) in [
        ("{kind: Pod, name: shop/web, labels: {app: web, v: '2'}, status: {podIPs: [{ip: 10.244.1.6}]}}", false, 1),
        ("{kind: Pod, name: shop/web, labels: {app: db}, status: {podIPs: [{ip: 10.244.1.6}]}}", true, 2),
        ("{kind: Pod, name: shop/db, delete: true}", true, 1),
        ("{kind: Namespace, name: shop}", true, 0),
    ] {
        let stale = cluster.apply(&format!("- {change}"));
        assert_eq!(index.concerned(&stale.churn, &cluster.snapshot.caches) == roster, is_concerned, "{change}");
        assert_eq!(members(&cluster)[0]["pods"].as_array().map_or(0, Vec::len), addresses, "{change}");
        assert!(!stale.plans.contains(&subject) && cluster.plan("tenant.acme") == plan, "{change}");
    }
    assert_eq!(index.set(&subject, []), roster);
}

#[test]
fn only_the_namespaces_that_a_policy_selects_get_a_roster_for_it_or_keep_it_from_being_ready() {
    let mut cluster = Cluster::with("[]");
    cluster.apply(&format!("{SHOP}- {{kind: Pod, name: acme/agent, spec: {{hostNetwork: true, containers: []}}}}"));
    let stale = cluster.apply(
        "- {kind: ForwardingPolicy, name: own, spec: {namespaceSelector: {matchLabels: {team: sales}}, default: Deny,
            rules: [{action: Allow, target: {withinTenant: true}}]}}",
    );
    let has_roster = |cluster: &Cluster| rosters::of_tenant("acme", &cluster.snapshot, false).is_some();
    assert_eq!((json!(stale.rosters), has_roster(&cluster), cluster.problems().len()), (json!(["shop"]), false, 0));

    let stale = cluster.apply("- {kind: Namespace, name: acme, labels: {team: sales}}");
    assert!(stale.all_policies && stale.rosters.contains("acme") && has_roster(&cluster));
    assert!(cluster.problems()[0].contains("pod acme/agent uses hostNetwork"));
}

#[test]
fn an_audit_rule_gives_a_plan_without_an_allowlist() {
    assert_eq!(with_rule("{mode: Audit, defaultDeny: true}").plan("tenant.acme"), json!({"audit": []}));
}

#[test]
fn another_tenants_service_is_named_only_to_a_tenant_that_has_looked_it_up() {
    let cluster = with_rule("{defaultDeny: true}");
    let name = Some("db.shop.svc.cluster.local");
    for (tenant, host, address, port, expected) in [
        ("acme", name, "10.96.0.5", 5432, json!(["shop/db", "OtherTenant"])),
        ("acme", None, "10.96.0.5", 5432, json!([null, null])),
        ("shop", None, "10.96.0.5", 5432, json!(["shop/db", null])),
        ("acme", name, "10.96.0.5", 22, json!([null, "OtherTenant"])),
        ("acme", name, "10.244.1.5", 80, json!(["shop/db", "OtherTenant"])),
        ("acme", name, "10.244.1.5", 5432, json!([null, "OtherTenant"])),
        ("acme", None, "192.0.2.9", 80, json!([null, null])),
    ] {
        let mut flow =
            Flow::new("Pod/a".into(), address.into(), "TCP".into(), FlowVerdict::Denied, Timestamp::UNIX_EPOCH);
        (flow.host, flow.port) = (host.map(Into::into), Some(port));
        let facts = postern_policy::Cluster::default();
        AddressBook::of([&flow].into_iter(), &cluster.snapshot.caches, &facts).annotate(tenant, &mut flow);
        assert_eq!(json!([flow.service, flow.place]), expected, "{tenant} {host:?} {address}:{port}");
    }
}
