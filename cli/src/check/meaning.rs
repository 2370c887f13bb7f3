//! What the operator would find in objects that the API server accepts.

use std::collections::HashMap;

use postern_compiler::{Kind, ObjectId, Problem};
use postern_crds::InvalidField;
use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::inventory::Inventory;
use crate::manifests::Remark;
use crate::manifests::yaml::Document;

pub fn warnings(documents: &[Document], inventory: &Inventory) -> Vec<Remark> {
    let identity = |document: &'_ Document| {
        let kind = Kind::ALL.into_iter().find(|kind| kind.resource().kind == document.kind())?;
        Some(ObjectId { kind, key: Key::new(document.namespace().unwrap_or_default(), document.name()) })
    };
    let objects = Vec::from_iter(documents.iter().filter_map(|document| Some((identity(document)?, document))));
    let last: HashMap<&ObjectId, &Document> = objects.iter().map(|(id, document)| (id, *document)).collect();
    let mut warnings = Vec::new();
    let mut seen = HashMap::new();
    for (id, document) in &objects {
        if let Some(earlier) = seen.insert(id, document) {
            let Remark { file, line, .. } = earlier.remark("", "");
            warnings.push(document.remark("", format_args!("replaces the object of the same name at {file}:{line}")));
        }
        if std::ptr::eq(last[id], *document) {
            warnings.extend(of_object(id, inventory).iter().map(|found| document.remark(&found.field, &found.cause)));
        }
    }
    warnings
}

fn of_object(id: &ObjectId, inventory: &Inventory) -> Vec<InvalidField> {
    let (field, namespace) = match id.kind {
        Kind::Tenant => ("metadata.name", &id.key.name),
        _ => ("metadata.namespace", &id.key.namespace),
    };
    if inventory.is_exempt(namespace) {
        return vec![InvalidField::new(field, format_args!("{namespace} is exempt from all rules"))];
    }
    let mut found = Vec::new();
    if let Some(problem) = inventory.preview().objects.get(id).and_then(|object| object.problem.as_ref())
        && is_certain(problem, id, inventory)
    {
        let (field, cause) = problem.field_and_cause();
        found.push(InvalidField::new(field, cause));
    }
    // The operator looks at a selector only once the Tenant has its UID.
    if id.kind == Kind::Tenant
        && inventory.preview().uid_of(namespace).is_none()
        && let Some(tenant) = inventory.tenant(namespace)
    {
        found.extend(tenant.spec.nodes().err());
    }
    if id.kind == Kind::Policy {
        found.extend(of_policy(&id.key.name, inventory));
    }
    found
}

/// Files may be only a part of what a cluster holds, so a Node, a Service or a Tenant that they lack proves nothing.
fn is_certain(problem: &Problem, id: &ObjectId, inventory: &Inventory) -> bool {
    match problem.reason {
        Reason::InvalidSpec | Reason::Conflict => true,
        Reason::NotEntitled => inventory.tenant(&id.key.namespace).is_some(),
        _ => problem.is_partial,
    }
}

/// A policy's status has the same findings, but only the first few, and without their fields.
fn of_policy(name: &str, inventory: &Inventory) -> Vec<InvalidField> {
    let snapshot = &inventory.compilation().snapshot;
    let Some(Ok(policy)) = snapshot.caches.policies.named(name).map(|entry| entry.object.policy()) else {
        return Vec::new();
    };
    let doubts = policy.warnings(|principal| snapshot.is_scope(principal));
    let mut found = Vec::from_iter(doubts.into_iter().map(|warning| InvalidField::new(warning.field, warning.message)));
    for shadowed in policy.shadowed_rules(&inventory.cluster) {
        let index = policy.rules.iter().take_while(|rule| !std::ptr::eq(*rule, shadowed.rule)).count();
        let earlier: Vec<_> = shadowed.covered_by.iter().map(|rule| rule.name.as_str()).collect();
        let cause = format!("{} never matches: it is covered by {}", shadowed.rule.name, earlier.join(", "));
        found.push(InvalidField::new(format!("spec.rules[{index}]"), cause));
    }
    found
}
