//! A tenant's TenantEgressRules.

use postern_crds::internal::{Feature, TenantContent};
use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::compile::{Problem, Source};
use crate::inputs::Inputs;

pub fn compile(namespace: &str, inputs: &Inputs, content: &mut TenantContent) -> Vec<Source> {
    let rules = || inputs.caches.rules.in_namespace(namespace).map(|(_, rule)| rule);
    content.egress = postern_crds::allowlist(rules().map(|rule| &rule.object));
    let escaping = (inputs.escaping_pods.range(Key::new(namespace, "")..).next())
        .filter(|key| key.namespace == namespace)
        .and_then(|key| Some(Problem::escaping(key, inputs.caches.pods.get(key)?)));
    let sources = rules().map(|rule| {
        let invalid = rule.object.spec.target().err().map(|error| Problem::new(Reason::InvalidSpec, error));
        Source {
            problem: invalid.or_else(|| escaping.clone()),
            context: format!("{:?}", content.user),
            needs: if rule.object.spec.hosts.is_empty() { &[Feature::Pods] } else { &[Feature::Pods, Feature::Names] },
            ..Source::of(&rule.header)
        }
    });
    sources.collect()
}
