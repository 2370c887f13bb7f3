//! What the operator would find in objects that the API server accepts.

use std::collections::{HashMap, HashSet};

use kube::ResourceExt;
use postern_crds::federation::NetworkBridge;
use postern_crds::{ForwardingPolicy, InvalidField, Tenant, TenantEgressRule, WireGuardPeer};
use serde::Deserialize;

use crate::inventory::Inventory;
use crate::manifests::Remark;
use crate::manifests::yaml::Document;

pub fn warnings(documents: &[Document], inventory: &Inventory) -> Vec<Remark> {
    let mut warnings = Vec::new();
    let bridges = inventory.bridges();
    let mut seen = HashMap::new();
    for document in documents {
        if let Some(earlier) = seen.insert((document.kind(), document.namespace(), document.name()), document) {
            let Remark { file, line, .. } = earlier.remark("", "");
            warnings.push(document.remark("", format_args!("replaces the object of the same name at {file}:{line}")));
        }
        let object = &document.value;
        let found = match document.kind() {
            "Tenant" => Tenant::deserialize(object).map(|it| of_tenant(&it, inventory)),
            "TenantEgressRule" => TenantEgressRule::deserialize(object).map(|it| of_rule(&it, inventory)),
            "ForwardingPolicy" => ForwardingPolicy::deserialize(object).map(|it| of_policy(&it, inventory)),
            "WireGuardPeer" => WireGuardPeer::deserialize(object).map(|it| of_peer(&it, inventory)),
            "NetworkBridge" => {
                let conflict = bridges.conflict(document.name()).map(|cause| InvalidField::new("", cause));
                NetworkBridge::deserialize(object).map(|it| it.bridge().err().into_iter().chain(conflict).collect())
            }
            _ => Ok(Vec::new()),
        };
        let found = found.unwrap_or_else(|error| vec![InvalidField::new("", error)]);
        warnings.extend(found.iter().map(|it| document.remark(&it.field, &it.cause)));
    }
    warnings
}

fn exempt(inventory: &Inventory, field: &str, namespace: &str) -> Option<InvalidField> {
    inventory
        .is_exempt(namespace)
        .then(|| InvalidField::new(field, format_args!("{namespace} is exempt from all rules")))
}

fn of_tenant(tenant: &Tenant, inventory: &Inventory) -> Vec<InvalidField> {
    let name = tenant.name_any();
    let holder = tenant.spec.uid().ok().flatten().and_then(|uid| inventory.holder_of(uid)).map(ResourceExt::name_any);
    let conflict = holder.filter(|holder| *holder != name);
    let conflict = conflict.map(|holder| InvalidField::new("spec.uid", format_args!("belongs to the Tenant {holder}")));
    [exempt(inventory, "metadata.name", &name), conflict, tenant.spec.nodes().err()].into_iter().flatten().collect()
}

fn of_rule(rule: &TenantEgressRule, inventory: &Inventory) -> Vec<InvalidField> {
    let exempt = exempt(inventory, "metadata.namespace", &rule.namespace().unwrap_or_default());
    exempt.into_iter().chain(rule.spec.target().err()).collect()
}

fn of_policy(object: &ForwardingPolicy, inventory: &Inventory) -> Vec<InvalidField> {
    let policy = match object.policy() {
        Ok(policy) => policy,
        Err(error) => return vec![error],
    };
    let shadowed = policy.shadowed_rules(&inventory.cluster).into_iter().map(|shadowed| {
        let index = policy.rules.iter().take_while(|rule| !std::ptr::eq(*rule, shadowed.rule)).count();
        let earlier: Vec<_> = shadowed.covered_by.iter().map(|rule| rule.name.as_str()).collect();
        let cause = format!("{} never matches: it is covered by {}", shadowed.rule.name, earlier.join(", "));
        InvalidField::new(format!("spec.rules[{index}]"), cause)
    });
    let scopes: HashSet<String> = inventory.tenants.iter().flat_map(|tenant| tenant.spec.scopes()).collect();
    let doubts = policy.warnings(|principal| scopes.contains(principal));
    doubts.into_iter().map(|warning| InvalidField::new(warning.field, warning.message)).chain(shadowed).collect()
}

/// Tenants are an administrator's, and so often kept apart from their peers. One that is not here proves nothing.
fn of_peer(peer: &WireGuardPeer, inventory: &Inventory) -> Vec<InvalidField> {
    let tenant = inventory.tenant(&peer.namespace().unwrap_or_default());
    let missing = tenant.and_then(|tenant| peer.spec.check_entitlement(Some(&tenant.spec)).err());
    missing.map(|cause| InvalidField::new("", cause)).into_iter().collect()
}
