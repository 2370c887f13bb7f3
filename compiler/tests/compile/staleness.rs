//! The operator compiles only what a change has marked as stale, so nothing else may come out differently.

use std::collections::BTreeSet;

use postern_compiler::{Kind, Preview};
use postern_crds::internal::Subject;
use serde_json::json;

use crate::federation::{bridge, grant};
use crate::{Cluster, entitled, peer};

/// All that is published for a subject or reported on its objects, apart from the numbers of peers.
fn outcome(preview: &Preview, subject: &Subject) -> String {
    let mut plan = json!(preview.plans.get(subject));
    for peer in plan.get_mut("peers").and_then(|peers| peers.as_array_mut()).into_iter().flatten() {
        peer["number"].take();
    }
    let objects = preview.objects.values().filter(|object| match (subject, object.id.kind) {
        (Subject::Tenant(name), Kind::Tenant) | (Subject::Policy(name), Kind::Policy) => object.id.key.name == *name,
        (Subject::Bridge(name), Kind::Bridge) => object.id.key.name == *name,
        (Subject::Tenant(name), _) => object.id.key.namespace == *name,
        _ => false,
    });
    format!("{plan} {:?}", Vec::from_iter(objects.map(|it| (&it.problem, it.status_fields.get("warnings")))))
}

#[test]
fn a_change_marks_every_subject_whose_outcome_it_changes() {
    let delete = |manifest: &str| manifest.replacen("{kind", "{delete: true, kind", 1);
    let service = "- {kind: Service, name: acme/api, labels: {postern.dev/expose: 'true'}, spec: {clusterIP: 10.96.0.5, ports: [{port: 443}]}}";
    let pod = "- {kind: Pod, name: acme/app, spec: {hostNetwork: true, containers: []}}";
    let scoped = "- {kind: Tenant, name: zeta, spec: {scopes: [acme]}}";
    let mut cluster = Cluster::with(
        &[
            &entitled("acme", 5000),
            &entitled("rival", 5000),
            &peer("acme/laptop", 'B'),
            &peer("rival/copy", 'B'),
            &bridge("a", "Active", 'C', "10.1.0.0/16"),
            &grant("g", "sourceCidrs: []"),
            "- {kind: TenantEgressRule, name: acme/cdn, spec: {cidr: 192.0.2.0/24}}\n",
            "- {kind: ForwardingPolicy, name: p, spec: {default: Deny, appliesTo: [acme, 'tenant:acme']}}\n",
        ]
        .concat(),
    );
    for change in [
        service,
        &service.replace("443", "8443"),
        &delete(service),
        pod,
        &delete(pod),
        scoped,
        &delete(scoped),
        &delete(&peer("acme/laptop", 'B')),
        &delete(&entitled("acme", 5000)),
    ] {
        let before = cluster.preview();
        let stale = cluster.apply(change);
        let after = cluster.preview();
        let subjects = BTreeSet::from_iter(before.plans.keys().chain(after.plans.keys()));
        let changed = Vec::from_iter(subjects.into_iter().filter(|it| outcome(&before, it) != outcome(&after, it)));
        assert!(!changed.is_empty(), "nothing came of {change}");
        for subject in changed {
            let is_marked =
                stale.plans.contains(subject) || (stale.all_policies && matches!(subject, Subject::Policy(_)));
            assert!(is_marked, "{subject} is not marked by {change}");
        }
    }
}
