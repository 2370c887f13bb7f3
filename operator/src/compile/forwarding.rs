//! A ForwardingPolicy's Plan.

use postern_crds::forwarding::ShadowedRule;
use postern_crds::internal::{Feature, PolicyContent, Subject};
use postern_crds::status::Reason;
use postern_policy::forwarding::{Mode, Policy};
use postern_policy::{Caller, Cluster};

use super::{Compiled, Context, Problem, Source, retry_token};
use crate::inputs::Inputs;
use crate::publish::Draft;

pub fn compile(subject: &Subject, context: &Context<'_>) -> Compiled {
    let (inputs, cluster) = (context.inputs, &context.cluster.cluster);
    let Some(entry) = inputs.names.get(subject).and_then(|name| inputs.caches.policies.named(name)) else {
        return Compiled::default();
    };
    let (policy, invalid) = match entry.object.policy() {
        Ok(policy) => (policy, None),
        Err(error) => (entry.object.closed(), Some(Problem::new(Reason::InvalidSpec, error))),
    };
    let mut source = Source::of(&entry.header);
    let is_valid = invalid.is_none();
    source.problem = invalid;
    let has_hosts = policy.rules.iter().any(|rule| !rule.target.hosts.is_empty());
    source.needs = if has_hosts { &[Feature::Pods, Feature::Names] } else { &[Feature::Pods] };
    if policy.mode == Mode::Enforce {
        escaping_pod(&policy, inputs, cluster).into_iter().for_each(|problem| source.note(problem));
    }
    if let Some(problem) = context.names_problem(&source) {
        source.note(problem);
    }
    source.show("shadowedRules", shadowed_rules(&policy, cluster));
    if is_valid {
        source.show("warnings", warnings(&policy, inputs));
    }
    let sources = vec![source];
    Compiled { plan: Some(Draft::new(&PolicyContent { policy, retry: retry_token(&sources) })), sources }
}

fn escaping_pod(policy: &Policy, inputs: &Inputs, cluster: &Cluster) -> Option<Problem> {
    let mut pods = inputs.escaping_pods.iter().filter(|(key, _)| !cluster.exempt_namespaces.contains(&key.namespace));
    pods.find_map(|(key, message)| {
        let pod = inputs.caches.pods.get(key)?;
        let scopes = inputs.caches.tenants.named(&key.namespace).map(|tenant| tenant.object.spec.scopes());
        let caller = Caller::pod(&key.namespace, &scopes.unwrap_or_default(), &pod.service_account);
        caller.is_among(&policy.applies_to).then(|| Problem::new(Reason::NotEnforced, message))
    })
}

fn warnings(policy: &Policy, inputs: &Inputs) -> Vec<String> {
    let found = policy.warnings(|principal| inputs.scopes.contains_key(principal));
    found.iter().take(20).map(|warning| format!("{}: {}", warning.field, warning.message)).collect()
}

fn shadowed_rules(policy: &Policy, cluster: &Cluster) -> Vec<ShadowedRule> {
    let found = policy.shadowed_rules(cluster).into_iter().take(100);
    found
        .map(|shadowed| ShadowedRule {
            name: shadowed.rule.name.clone(),
            covered_by: shadowed.covered_by.iter().take(10).map(|rule| rule.name.clone()).collect(),
        })
        .collect()
}
