//! `explain` and `graph` on rules that go by labels and Services.

use crate::{Desk, Run};

fn explain(flags: &str) -> Run {
    Desk::new().postern(&format!("explain -f selectors.yaml {flags}"))
}

#[test]
fn a_rule_opens_only_for_the_selected_pods_and_only_outside_its_exceptions() {
    explain("--from pod:acme/web --to 192.0.2.1:443").gives(0, "TenantEgressRule/internet");
    explain("--from pod:acme/web --to 192.0.2.1 --protocol icmp").gives(0, "TenantEgressRule/internet");
    explain("--from pod:acme/web --to 192.0.2.1:443 --protocol udp").gives(1, "none lists it");
    explain("--from pod:acme/web --to 192.0.2.200:443").gives(1, "none lists it");
    explain("--from pod:acme/job --to 192.0.2.1:443").gives(1, "none lists it");
    explain("--from tenant:acme --to 192.0.2.1:443").gives(1, "the pod's labels are not known");
}

#[test]
fn a_service_is_open_on_its_listed_port_by_name_by_address_and_at_its_endpoint() {
    for to in ["catalog.shop.svc:80", "10.96.0.40:80", "10.244.2.8:8080"] {
        explain(&format!("--from pod:acme/job --to {to}")).gives(0, "TenantEgressRule/catalog");
    }
    for to in ["catalog.shop.svc:81", "10.244.2.8:8081", "10.244.2.8:80"] {
        explain(&format!("--from pod:acme/job --to {to}")).gives(1, "none lists it");
    }
}

#[test]
fn a_pod_that_has_no_address_in_the_files_can_be_named() {
    explain("--from pod:acme/job --to 10.244.2.9:6379").gives(1, "--to-pod");
    explain("--from pod:acme/job --to 10.244.2.9:6379 --to-pod shop/cache").gives(0, "TenantEgressRule/caches");
    explain("--from pod:acme/job --to 10.244.2.7:6379").gives(1, "none lists it");
}

#[test]
fn a_policy_applies_by_the_namespaces_labels_and_can_spare_the_tenants_own_pods() {
    explain("--from pod:acme/web --to 192.0.2.1:25").gives(1, "no-mail");
    explain("--from pod:acme/web --to 10.244.1.1:25 --to-pod acme/job").gives(0, "own-mail");
    explain("--from pod:shop/cache --to 192.0.2.1:25").gives(0, "no ForwardingPolicy applies");
}

#[test]
fn an_audit_rule_allows_and_says_what_enforcing_would_do() {
    explain("--from tenant:trial --to 192.0.2.1:443").gives(0, "if every rule were enforced, none would list it");
}

#[test]
fn the_graph_shows_selectors_services_and_audits() {
    let graph = Desk::new().postern("graph -f selectors.yaml -o json").gives(0, "").out;
    for words in ["app=web", "except 192.0.2.128/25", "shop/catalog", "role=cache", "audited", "policy free-tier"] {
        assert!(graph.contains(words), "no {words} in {graph}");
    }
}
