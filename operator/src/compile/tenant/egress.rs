//! A tenant's TenantEgressRules.

use postern_crds::egress;
use postern_crds::internal::{Feature, TenantContent};
use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::compile::{Context, Problem, Source};

pub fn compile(namespace: &str, context: &Context<'_>, content: &mut TenantContent) -> Vec<Source> {
    let inputs = context.inputs;
    let targets = egress::targets(inputs.caches.rules.in_namespace(namespace).map(|(_, rule)| &rule.object));
    let escaping = (inputs.escaping_pods.range(Key::new(namespace, "")..).next())
        .filter(|(key, _)| key.namespace == namespace)
        .map(|(_, message)| Problem::new(Reason::NotEnforced, message));
    let sources = targets.iter().filter_map(|(rule, target)| {
        let invalid = target.as_ref().err().map(|error| Problem::new(Reason::InvalidSpec, error));
        let mut source = Source {
            context: format!("{:?} {}", content.user, invalid.is_some()),
            problem: invalid.or_else(|| escaping.clone()),
            needs: if rule.spec.hosts.is_empty() { &[Feature::Pods] } else { &[Feature::Pods, Feature::Names] },
            ..Source::of(&inputs.caches.rules.get(&Key::of(*rule))?.header)
        };
        if let Some(problem) = context.roster_problem(namespace).or_else(|| context.names_problem(&source)) {
            source.note(problem);
        }
        Some(source)
    });
    let sources = sources.collect();
    content.egress = egress::allowlist_of(targets);
    sources
}
