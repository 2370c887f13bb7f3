//! What lets a tenant's pods get around its rules.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::Namespace;
use kube::ResourceExt;
use postern_policy::Caller;
use postern_policy::rules::Mode;

use super::Finding;
use super::Severity::{Error, Warning};
use crate::inventory::{Inventory, in_namespace, pod};

const POD_SECURITY: &str = "pod-security.kubernetes.io/enforce";

pub fn examine(namespaces: &[Namespace], inventory: &Inventory) -> Vec<Finding> {
    let policies = inventory.policies.iter().map(|object| object.closed());
    let enforced: Vec<_> = policies.filter(|policy| policy.mode == Mode::Enforce).collect();
    let restricted: BTreeSet<_> = inventory.rules.iter().filter_map(ResourceExt::namespace).collect();
    let mut findings = Vec::new();
    for namespace in namespaces.iter().filter(|namespace| !inventory.is_exempt(&namespace.name_any())) {
        let name = namespace.name_any();
        let scopes = inventory.scopes(&name);
        let is_bound = |account: &str| {
            let caller = Caller::pod(&name, &scopes, account);
            restricted.contains(&name) || enforced.iter().any(|policy| caller.is_among(&policy.applies_to))
        };
        let mut is_tenant = restricted.contains(&name) || inventory.tenant(&name).is_some();
        for bound in
            in_namespace(&inventory.pods, &name).filter(|it| !pod::is_finished(it) && is_bound(pod::account(it)))
        {
            is_tenant = true;
            let how = if pod::uses_host_network(bound) { "uses hostNetwork" } else { "is privileged" };
            findings.extend((pod::uses_host_network(bound) || pod::is_privileged(bound)).then(|| {
                let remedy = "remove the pod, or add its namespace to the chart's exemptNamespaces if it is trusted";
                Error.of(
                    &format!("pod/{name}/{}", bound.name_any()),
                    format!("it {how}, so it cannot be filtered"),
                    remedy,
                )
            }));
        }
        let level = namespace.labels().get(POD_SECURITY).map(String::as_str);
        if is_tenant && !matches!(level, Some("baseline" | "restricted")) {
            findings.push(Warning.of(
                &format!("namespace/{name}"),
                "no label enforces Pod Security baseline, so a pod may use the node's network and pose as any UID",
                format!("kubectl label namespace {name} --overwrite {POD_SECURITY}=baseline"),
            ));
        }
    }
    findings
}
