//! A tenant's Plan and Roster.

use std::collections::BTreeMap;

use postern_crds::Tenant;
use postern_crds::internal::{HostUser, RosterContent, TenantContent};
use postern_crds::status::Reason;
use postern_policy::Cluster;
use postern_runtime::Key;

use super::{Compiled, Problem, Source, retry_token};
use crate::inputs::Inputs;
use crate::objects::UserObject;
use crate::publish::Draft;

/// Labels that tell a new leader what a Plan holds without its reading the Plan.
pub const UID_LABEL: &str = "postern.dev/uid";
pub const RESTRICTED_LABEL: &str = "postern.dev/restricted";

/// Which tenant holds each UID.
#[derive(Debug, Default)]
pub struct UidHolders(pub BTreeMap<u32, String>);

impl UidHolders {
    /// The holder keeps a UID for as long as it asks for it. A free one goes to the oldest Tenant that does.
    fn holder(&mut self, uid: u32, inputs: &Inputs, cluster: &Cluster) -> Option<&str> {
        let rivals = inputs.claims.get(&uid)?;
        if !self.0.get(&uid).is_some_and(|holder| rivals.contains(holder)) {
            let age = |name: &&String| inputs.caches.tenants.named(name).map(|t| (t.header.created, t.header.version));
            let oldest = rivals.iter().filter(|name| !cluster.exempt_namespaces.contains(*name)).min_by_key(age)?;
            self.0.insert(uid, oldest.clone());
        }
        self.0.get(&uid).map(String::as_str)
    }
}

/// With `lingering`, the tenant stays restricted although it has no rules.
pub fn compile(
    namespace: &str,
    inputs: &Inputs,
    cluster: &Cluster,
    holders: &mut UidHolders,
    lingering: bool,
) -> Compiled {
    let tenant = inputs.caches.tenants.named(namespace);
    let rules = || inputs.caches.rules.in_namespace(namespace).map(|(_, rule)| rule);
    if cluster.exempt_namespaces.contains(namespace) {
        let problem =
            Problem::new(Reason::NotEnforced, format!("the namespace {namespace} is exempt from Postern's rules"));
        let headers = tenant.iter().map(|tenant| &tenant.header).chain(rules().map(|rule| &rule.header));
        let sources = headers.map(|header| Source { problem: Some(problem.clone()), ..Source::of(header) });
        return Compiled { plan: None, sources: sources.collect() };
    }

    let mut content = TenantContent::default();
    let mut sources = Vec::new();
    if let Some(tenant) = tenant {
        let problem;
        (content.user, problem) = host_user(tenant, inputs, cluster, holders);
        content.scopes = tenant.object.spec.scopes();
        sources.push(Source { problem, context: format!("{:?}", content.user), ..Source::of(&tenant.header) });
    }

    content.egress =
        postern_crds::allowlist(rules().map(|rule| &rule.object)).or_else(|| lingering.then(Default::default));
    let escaping = (inputs.escaping_pods.range(Key::new(namespace, "")..).next())
        .filter(|key| key.namespace == namespace)
        .and_then(|key| Some(Problem::escaping(key, inputs.caches.pods.get(key)?)));
    sources.extend(rules().map(|rule| {
        let invalid = rule.object.spec.target().err().map(|error| Problem::new(Reason::InvalidSpec, error));
        Source {
            problem: invalid.or_else(|| escaping.clone()),
            context: format!("{:?}", content.user),
            filters_pods: true,
            ..Source::of(&rule.header)
        }
    }));

    content.retry = retry_token(&sources);
    let plan = (tenant.is_some() || content.egress.is_some()).then(|| {
        Draft::new(&content)
            .labelled(UID_LABEL, content.user.as_ref().map(|user| user.uid))
            .labelled(RESTRICTED_LABEL, content.egress.is_some().then_some(true))
    });
    Compiled { plan, sources }
}

/// A selector that cannot be compiled selects every node, so that the user stays restricted.
fn host_user(
    tenant: &UserObject<Tenant>,
    inputs: &Inputs,
    cluster: &Cluster,
    holders: &mut UidHolders,
) -> (Option<HostUser>, Option<Problem>) {
    let spec = &tenant.object.spec;
    let uid = match spec.uid() {
        Ok(Some(uid)) => uid,
        Ok(None) => return (None, None),
        Err(error) => return (None, Some(Problem::new(Reason::InvalidSpec, error))),
    };
    match (holders.holder(uid, inputs, cluster), spec.nodes()) {
        (Some(holder), _) if holder != tenant.header.id.key.name => {
            (None, Some(Problem::new(Reason::Conflict, format!("spec.uid: {uid} belongs to the Tenant {holder}"))))
        }
        (_, Ok(_)) => (Some(HostUser { uid, nodes: spec.node_selector.clone().map(Box::new) }), None),
        (_, Err(error)) => (Some(HostUser { uid, nodes: None }), Some(Problem::new(Reason::InvalidSpec, error))),
    }
}

pub fn roster(namespace: &str, inputs: &Inputs) -> Draft {
    let pods = inputs.caches.pods.in_namespace(namespace).flat_map(|(_, pod)| pod.addresses.iter().copied());
    Draft::new(&RosterContent { pods: pods.collect() })
}
