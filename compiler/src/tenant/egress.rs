//! A tenant's TenantEgressRules.

use postern_crds::internal::Feature;
use postern_crds::status::Reason;
use postern_crds::v1alpha1::egress::{self, Allowlists};
use postern_runtime::Key;

use super::{Output, Restriction};
use crate::{CompiledObject, Context, Contribution, Problem};

const POSTPONED: &str =
    "the tenant's first enforced rules are put in force together, once no more have come for a moment";

/// A rule that cannot be compiled still restricts its tenant, and opens nothing.
pub(super) fn compile(namespace: &str, context: &Context<'_>, restriction: Restriction, output: &mut Output) {
    let snapshot = context.snapshot;
    let rules = &snapshot.caches.rules;
    let admitted = egress::admit(rules.in_namespace(namespace).map(|(_, rule)| &rule.object));
    let unfiltered_pod = snapshot.unfiltered_pod_in(namespace);
    for (rule, compiled) in &admitted {
        let Some(entry) = rules.get(&Key::of(*rule)) else { continue };
        let is_postponed = restriction == Restriction::Postponed && rule.spec.is_enforced();
        let mut object = CompiledObject::of(&entry.header);
        object.contribution = Contribution::EgressRule {
            user: output.content.user.clone(),
            is_in_plan: compiled.is_ok() && !is_postponed,
        };
        let needs_names = !rule.spec.hosts.is_empty() || !rule.spec.is_enforced();
        object.needs = if needs_names { &[Feature::Pods, Feature::Names] } else { &[Feature::Pods] };
        object.problem = match (compiled, unfiltered_pod) {
            (Err(error), _) => Some(Problem::new(Reason::InvalidSpec, error)),
            (Ok(_), Some(message)) => Some(Problem::new(Reason::NotEnforced, message)),
            (Ok(_), None) if is_postponed => Some(Problem::waiting(POSTPONED)),
            (Ok(opened), None) => (context.roster_problem(namespace))
                .or_else(|| context.group_problem(opened.iter().flat_map(|rule| &rule.target.groups)))
                .or_else(|| context.dns_problem(&object)),
        };
        output.objects.push(object);
    }

    let Allowlists { mut enforced, mut audit, .. } = admitted.into_iter().collect();
    match restriction {
        Restriction::FollowsRules => {}
        Restriction::Stays => drop(enforced.get_or_insert_default()),
        Restriction::Postponed => audit.get_or_insert_default().rules.extend(enforced.take().unwrap_or_default().rules),
    }
    (output.content.egress, output.content.audit) = (enforced, audit);
}
