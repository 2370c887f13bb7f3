//! A ForwardingPolicy's Plan.

use postern_crds::internal::{Feature, PolicyPlan, Subject};
use postern_crds::status::Reason;
use postern_crds::v1alpha1::ShadowedRule;
use postern_policy::rules::{Mode, Policy};
use postern_policy::{Caller, Cluster};

use crate::compiled::retry_token;
use crate::{Compiled, CompiledObject, Context, PlanContent, Problem, Snapshot, StatusField};

// These keep a status small.
const MAX_WARNINGS: usize = 20;
const MAX_SHADOWED_RULES: usize = 100;
const MAX_COVERING_RULES: usize = 10;

/// A policy that cannot be compiled denies its callers everything.
pub fn compile(subject: &Subject, context: &Context<'_>) -> Compiled {
    let (snapshot, cluster) = (context.snapshot, &context.cluster.cluster);
    let Some(entry) = snapshot.name_of(subject).and_then(|name| snapshot.caches.policies.named(name)) else {
        return Compiled::default();
    };
    let mut object = CompiledObject::of(&entry.header);
    let policy = match entry.object.policy() {
        Ok(policy) => {
            object.set_status(StatusField::Warnings, warnings(&policy, snapshot));
            policy
        }
        Err(error) => {
            object.add_problem(Problem::new(Reason::InvalidSpec, error));
            entry.object.closed()
        }
    };
    let has_hosts = policy.rules.iter().any(|rule| !rule.target.hosts.is_empty());
    object.needs = if has_hosts { &[Feature::Pods, Feature::Names] } else { &[Feature::Pods] };
    if policy.mode == Mode::Enforce
        && let Some(problem) = unfiltered_caller(&policy, snapshot, cluster)
    {
        object.add_problem(problem);
    }
    let mut failed = context.failed_rosters.keys();
    let own_roster = failed.find(|name| policy.has_within_tenant() && snapshot.applies_within(&policy, name));
    let of_rosters = own_roster.and_then(|name| context.roster_problem(name));
    if let Some(problem) =
        of_rosters.or_else(|| context.group_problem(policy.groups())).or_else(|| context.dns_problem(&object))
    {
        object.add_problem(problem);
    }
    object.set_status(StatusField::ShadowedRules, shadowed_rules(&policy, cluster));

    let objects = vec![object];
    let content = PolicyPlan::new(policy, retry_token(&objects));
    Compiled { plan: Some(PlanContent::Policy(content)), objects, effects: Vec::new() }
}

/// Finds a pod that the policy applies to, and whose traffic no node can filter.
fn unfiltered_caller(policy: &Policy, snapshot: &Snapshot, cluster: &Cluster) -> Option<Problem> {
    for (key, message) in &snapshot.unfiltered_pods {
        let Some(pod) = snapshot.caches.pods.get(key) else { continue };
        let scopes = snapshot.tenant(&key.namespace).map(|tenant| tenant.scopes()).unwrap_or_default();
        let caller = Caller::pod(&key.namespace, &scopes, &pod.service_account);
        let labels = snapshot.namespace_labels(&key.namespace);
        if !cluster.exempt_namespaces.contains(&key.namespace) && policy.applies(&caller, Some(&labels)) {
            return Some(Problem::new(Reason::NotEnforced, message));
        }
    }
    None
}

fn warnings(policy: &Policy, snapshot: &Snapshot) -> Vec<String> {
    let found = policy.warnings(|principal| snapshot.is_scope(principal));
    found.iter().take(MAX_WARNINGS).map(|warning| format!("{}: {}", warning.field, warning.message)).collect()
}

fn shadowed_rules(policy: &Policy, cluster: &Cluster) -> Vec<ShadowedRule> {
    let found = policy.shadowed_rules(cluster).into_iter().take(MAX_SHADOWED_RULES);
    found
        .map(|shadowed| ShadowedRule {
            name: shadowed.rule.name.clone(),
            covered_by: shadowed.covered_by.iter().take(MAX_COVERING_RULES).map(|rule| rule.name.clone()).collect(),
        })
        .collect()
}
