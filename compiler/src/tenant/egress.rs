//! A tenant's TenantEgressRules.

use postern_crds::egress;
use postern_crds::internal::Feature;
use postern_crds::status::Reason;
use postern_runtime::Key;

use super::Output;
use crate::{CompiledObject, Context, Contribution, Problem};

/// A rule that cannot be compiled still restricts its tenant, and opens nothing.
pub(super) fn compile(namespace: &str, context: &Context<'_>, output: &mut Output) {
    let snapshot = context.snapshot;
    let rules = &snapshot.caches.rules;
    let targets = egress::targets(rules.in_namespace(namespace).map(|(_, rule)| &rule.object));
    let unfiltered_pod = snapshot.unfiltered_pod_in(namespace);
    for (rule, target) in &targets {
        let Some(entry) = rules.get(&Key::of(*rule)) else { continue };
        let mut object = CompiledObject::of(&entry.header);
        object.contribution = Contribution::EgressRule { user: output.content.user.clone(), is_valid: target.is_ok() };
        object.needs = if rule.spec.hosts.is_empty() { &[Feature::Pods] } else { &[Feature::Pods, Feature::Names] };
        object.problem = match (target, unfiltered_pod) {
            (Err(error), _) => Some(Problem::new(Reason::InvalidSpec, error)),
            (Ok(_), Some(message)) => Some(Problem::new(Reason::NotEnforced, message)),
            (Ok(_), None) => context.roster_problem(namespace).or_else(|| context.dns_problem(&object)),
        };
        output.objects.push(object);
    }
    output.content.egress = egress::allowlist_of(targets);
}
