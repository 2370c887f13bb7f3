//! Tenants, their rules, and policies.

use serde_json::{Value, json};

use crate::{Cluster, each};

#[test]
fn a_tenant_is_restricted_by_its_first_rule_and_has_no_plan_without_objects() {
    let mut cluster = Cluster::with("[{kind: Tenant, name: acme, spec: {uid: 5000}}]");
    assert_eq!(cluster.plan("tenant.acme"), json!({"user": {"uid": 5000}}));
    cluster.apply("[{kind: TenantEgressRule, name: acme/cdn, spec: {cidr: 192.0.2.0/24}}]");
    assert_eq!(each(&cluster.plan("tenant.acme")["egress"], "name"), json!(["cdn"]));
    cluster.apply(
        "[{kind: TenantEgressRule, name: acme/cdn, spec: {}, delete: true}, {kind: Tenant, name: acme, spec: {}, delete: true}]",
    );
    assert_eq!(cluster.plan("tenant.acme"), Value::Null);
}

#[test]
fn the_rule_on_the_architecture_page_compiles_to_the_plan_that_is_shown_there() {
    let page = include_str!("../../../docs/architecture.md");
    let block = |language: &str| page.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0;
    let mut rule: Value = serde_saphyr::from_str(block("yaml")).unwrap();
    rule["name"] = json!("acme/web");
    let shown: Value = serde_json::from_str(block("json")).unwrap();
    assert_eq!(Cluster::with(&json!([rule]).to_string()).plan("tenant.acme"), shown);
}

#[test]
fn a_rule_that_cannot_be_compiled_restricts_and_opens_nothing() {
    let cluster = Cluster::with("[{kind: TenantEgressRule, name: acme/bad, spec: {cidrs: [10.0.0/8]}}]");
    assert_eq!(cluster.plan("tenant.acme"), json!({"egress": []}));
    assert!(cluster.problems()[0].starts_with("acme/bad InvalidSpec: spec.cidrs[0]: "), "{:?}", cluster.problems());
}

#[test]
fn a_policy_that_cannot_be_compiled_denies_its_callers_everything() {
    let cluster = Cluster::with(
        "- kind: ForwardingPolicy
  name: bad
  spec: {appliesTo: ['tenant:acme'], default: Allow, rules: [{name: a, action: Deny, target: {cidrs: [nonsense]}}]}",
    );
    let preview = cluster.preview();
    let policy = preview.policy("bad").unwrap();
    assert_eq!((json!(policy.default), policy.rules.len()), (json!("Deny"), 0));
    assert_eq!(policy.applies_to, ["tenant:acme"]);
    assert!(cluster.problems()[0].starts_with("bad InvalidSpec: spec.rules[0]"), "{:?}", cluster.problems());
}

#[test]
fn a_uid_goes_to_the_oldest_tenant_that_is_not_exempt_and_then_to_the_next() {
    let mut cluster = Cluster::with(
        "
- {kind: Tenant, name: kube-system, spec: {uid: 5000}}
- {kind: Tenant, name: older, spec: {uid: 5000}}
- {kind: Tenant, name: acme, spec: {uid: 5000}}",
    );
    assert_eq!(
        cluster.problems(),
        [
            "acme Conflict: spec.uid: 5000 belongs to the Tenant older",
            "kube-system NotEnforced: the namespace kube-system is exempt, and so is no tenant",
        ]
    );
    assert_eq!([cluster.plan("tenant.acme"), cluster.plan("tenant.kube-system")], [json!({}), Value::Null]);
    cluster.apply("[{kind: Tenant, name: older, spec: {}, delete: true}]");
    assert_eq!(cluster.preview().holder_of(5000), Some("acme"));
}

#[test]
fn a_service_on_a_node_without_a_role_is_a_problem_and_the_others_still_listen() {
    let cluster = Cluster::with(
        "
- {kind: Node, name: plain}
- kind: Tenant
  name: acme
  spec: {uid: 5000, services: [{name: a, node: plain, port: 1}, {name: mysql, node: db-1, port: 3306}]}",
    );
    assert_eq!(cluster.plan("tenant.acme")["listeners"], json!([{"index": 257, "port": 3306}]));
    assert_eq!(cluster.problems(), ["acme NotEnforced: spec.services[0].node: plain has no label postern.dev/role"]);
}

#[test]
fn a_pod_that_no_node_can_filter_is_a_problem_only_of_what_applies_to_it() {
    let cluster = Cluster::with(
        "
- {kind: Node, name: windows, labels: {kubernetes.io/os: windows}}
- {kind: Pod, name: acme/app, spec: {nodeName: windows, containers: []}}
- {kind: TenantEgressRule, name: acme/cdn, spec: {cidr: 192.0.2.0/24}}
- {kind: TenantEgressRule, name: other/cdn, spec: {cidr: 192.0.2.0/24}}
- {kind: ForwardingPolicy, name: audit, spec: {default: Deny, mode: Audit}}
- {kind: ForwardingPolicy, name: everyone, spec: {default: Deny}}
- {kind: ForwardingPolicy, name: other, spec: {default: Deny, appliesTo: ['tenant:other']}}",
    );
    let cause = "NotEnforced: pod acme/app is on node windows, which has no daemon because it runs windows: \
                 move the pod to another node";
    assert_eq!(cluster.problems(), [format!("acme/cdn {cause}"), format!("everyone {cause}")]);
}

#[test]
fn external_ips_count_only_in_namespaces_that_nothing_restricts() {
    let cluster = Cluster::with(
        "
- {kind: Service, name: free/a, spec: {externalIPs: [192.0.2.1]}}
- {kind: Service, name: ruled/a, spec: {externalIPs: [192.0.2.2]}, status: {loadBalancer: {ingress: [{ip: 192.0.2.9}]}}}
- {kind: Service, name: policed/a, spec: {externalIPs: [192.0.2.3]}}
- {kind: TenantEgressRule, name: ruled/cdn, spec: {cidr: 192.0.2.0/24}}
- {kind: ForwardingPolicy, name: p, spec: {default: Deny, appliesTo: ['tenant:policed']}}",
    );
    assert_eq!(json!(cluster.preview().addresses.services), json!(["192.0.2.1", "192.0.2.9"]));
}
