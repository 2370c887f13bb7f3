//! A tenant's Plan, which holds its Tenant and the rules, peers and grants of its namespace.

mod client_config;
mod egress;
mod grants;
mod limit;
mod peers;
mod user;

use postern_crds::internal::TenantPlan;
use postern_crds::status::Reason;

use crate::compiled::retry_token;
use crate::{Caches, Compiled, CompiledObject, Context, Effect, ObjectHeader, PlanContent, Problem};

/// Whether a tenant is to have an allowlist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restriction {
    /// It has one if it has an enforced rule, as usual.
    FollowsRules,
    /// It keeps one without a rule. The rules of a namespace that is being deleted go before its pods do.
    Stays,
    /// It has none yet, and its enforced rules are audited meanwhile.
    Postponed,
}

/// What each step adds to.
#[derive(Default)]
struct Output {
    content: TenantPlan,
    objects: Vec<CompiledObject>,
    effects: Vec<Effect>,
}

pub fn compile(namespace: &str, context: &Context<'_>, restriction: Restriction) -> Compiled {
    if context.cluster.cluster.exempt_namespaces.contains(namespace) {
        return Compiled { objects: exempt_objects(namespace, &context.snapshot.caches), ..Compiled::default() };
    }
    let mut output = Output::default();
    // The user comes first, since rules restrict it and peers reach its addresses.
    user::compile(namespace, context, &mut output);
    egress::compile(namespace, context, restriction, &mut output);
    peers::compile(namespace, context, &mut output);
    grants::compile(namespace, context, &mut output);

    let Output { mut content, objects, effects } = output;
    if objects.is_empty() && content.egress.is_none() {
        return Compiled::default();
    }
    content.retry = retry_token(&objects);
    Compiled { plan: Some(PlanContent::Tenant(content)), objects, effects }
}

fn exempt_objects(namespace: &str, caches: &Caches) -> Vec<CompiledObject> {
    let mut headers: Vec<&ObjectHeader> = Vec::new();
    headers.extend(caches.tenants.named(namespace).map(|tenant| &tenant.header));
    headers.extend(caches.rules.in_namespace(namespace).map(|(_, rule)| &rule.header));
    headers.extend(caches.peers.in_namespace(namespace).map(|(_, peer)| &peer.header));
    headers.extend(caches.grants.in_namespace(namespace).map(|(_, grant)| &grant.header));
    let message = format!("the namespace {namespace} is exempt, and so is no tenant");
    let problem = Some(Problem::new(Reason::NotEnforced, message));
    headers
        .into_iter()
        .map(|header| CompiledObject { problem: problem.clone(), ..CompiledObject::of(header) })
        .collect()
}
