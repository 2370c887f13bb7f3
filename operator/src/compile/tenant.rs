//! A tenant's Plan and Roster.

mod client_config;
mod egress;
mod grants;
mod limit;
mod peers;
mod user;

use postern_crds::internal::{RosterContent, TenantContent};
use postern_crds::status::Reason;

pub use self::user::UidHolders;
use super::{Compiled, Context, Problem, Source, retry_token};
use crate::inputs::Inputs;
use crate::publish::Draft;

/// Labels that tell a new leader what a Plan holds without its reading the Plan.
pub const UID_LABEL: &str = "postern.dev/uid";
pub const RESTRICTED_LABEL: &str = "postern.dev/restricted";

/// With `lingering`, the tenant stays restricted although it has no rules.
pub fn compile(namespace: &str, context: &mut Context<'_>, lingering: bool) -> Compiled {
    if context.cluster.cluster.exempt_namespaces.contains(namespace) {
        return Compiled { plan: None, sources: exempt(namespace, context.inputs) };
    }
    let mut content = TenantContent::default();
    let mut sources = Vec::from_iter(user::compile(namespace, context, &mut content));
    sources.extend(egress::compile(namespace, context, &mut content));
    sources.extend(peers::compile(namespace, context, &mut content));
    sources.extend(grants::compile(namespace, context, &mut content));
    if lingering {
        content.egress.get_or_insert_default();
    }
    content.retry = retry_token(&sources);
    let plan = (lingering || !sources.is_empty()).then(|| {
        Draft::new(&content)
            .labelled(UID_LABEL, content.user.as_ref().map(|user| user.uid))
            .labelled(RESTRICTED_LABEL, content.egress.is_some().then_some(true))
    });
    Compiled { plan, sources }
}

fn exempt(namespace: &str, inputs: &Inputs) -> Vec<Source> {
    let caches = &inputs.caches;
    let problem =
        Problem::new(Reason::NotEnforced, format!("the namespace {namespace} is exempt, and so is no tenant"));
    let headers = (caches.tenants.named(namespace).map(|it| &it.header).into_iter())
        .chain(caches.rules.in_namespace(namespace).map(|(_, it)| &it.header))
        .chain(caches.peers.in_namespace(namespace).map(|(_, it)| &it.header))
        .chain(caches.grants.in_namespace(namespace).map(|(_, it)| &it.header));
    headers.map(|header| Source { problem: Some(problem.clone()), ..Source::of(header) }).collect()
}

pub fn roster(namespace: &str, inputs: &Inputs) -> Draft {
    let pods = inputs.caches.pods.in_namespace(namespace).flat_map(|(_, pod)| pod.addresses.iter().copied());
    Draft::new(&RosterContent { pods: pods.collect() })
}
