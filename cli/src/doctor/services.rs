//! What lets a tenant choose, through a Service, where others' connections lead. No rule on a node can stop that.

use k8s_openapi::api::rbac::v1::{ClusterRole, PolicyRule};
use kube::ResourceExt;
use postern_crds::service::external_ips;
use postern_policy::DNS_PORT;

use super::Finding;
use super::Severity::{Error, Warning};
use crate::inventory::Inventory;

/// `edit_role` is the ClusterRole that tenants usually have.
pub fn examine(inventory: &Inventory, edit_role: Option<&ClusterRole>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for service in &inventory.services {
        let namespace = service.namespace().unwrap_or_default();
        if inventory.is_exempt(&namespace) {
            continue;
        }
        let Some(&address) = external_ips(service).first() else {
            continue;
        };
        let subject = format!("service/{namespace}/{}", service.name_any());
        let remedy = "remove its externalIPs, and turn on the API server's admission plugin DenyServiceExternalIPs";
        let mut ports = service.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
        findings.push(if ports.any(|it| it.port == i32::from(DNS_PORT)) {
            let problem = format!(
                "its externalIPs take port 53 of {address}: if the cluster's DNS forwards there, its pods choose which \
                 addresses every host name opens"
            );
            Error.of(&subject, problem, remedy)
        } else {
            Warning.of(&subject, format!("its externalIPs take every tenant's connections to {address}"), remedy)
        });
    }
    if edit_role.into_iter().flat_map(|role| role.rules.iter().flatten()).any(writes_endpoints) {
        findings.push(Warning.of(
            "clusterrole/edit",
            "it may write endpoints, so a tenant can make a Service that a rule names lead to any address",
            "take endpoints and endpointslices out of its write rules, as clusters have since Kubernetes 1.22",
        ));
    }
    findings
}

fn writes_endpoints(rule: &PolicyRule) -> bool {
    let has_any =
        |listed: &[String], wanted: &[&str]| listed.iter().any(|it| it == "*" || wanted.contains(&it.as_str()));
    has_any(rule.api_groups.as_deref().unwrap_or_default(), &["", "discovery.k8s.io"])
        && has_any(rule.resources.as_deref().unwrap_or_default(), &["endpoints", "endpointslices"])
        && has_any(&rule.verbs, &["create", "update", "patch"])
}
