//! A Tenant: its Linux user, its scopes, and the listeners on its private addresses.

use std::collections::BTreeMap;

use postern_crds::internal::{Feature, HostUser, TenantContent};
use postern_crds::status::Reason;
use postern_crds::{ROLE_LABEL, ServiceStatus, TenantService, TenantSpec};
use postern_policy::Cluster;
use postern_policy::private::Listener;

use crate::compile::{Context, Problem, Source, cluster};
use crate::inputs::Inputs;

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

pub fn compile(name: &str, context: &mut Context<'_>, content: &mut TenantContent) -> Option<Source> {
    let tenant = context.inputs.caches.tenants.named(name)?;
    let (spec, mut source) = (&tenant.object.spec, Source::of(&tenant.header));
    content.scopes = spec.scopes();
    content.user = host_user(name, spec, context, &mut source);
    if let Some(user) = &content.user {
        source.needs = &[Feature::Addresses];
        let mut shown = Vec::new();
        for (place, service) in spec.services.iter().enumerate() {
            match listener(place, service, context).map(|listener| (listener, context.cluster.cluster.private)) {
                Ok((listener, Some(plan))) => {
                    let address = plan.tenant_address(listener.index, user.uid).to_string();
                    shown.push(ServiceStatus { name: service.name.clone(), address, port: service.port });
                    content.listeners.push(listener);
                }
                Ok((_, None)) => {}
                Err(problem) => source.note(problem),
            }
        }
        source.show("services", shown);
    }
    source.context = format!("{:?} {:?}", content.user, content.listeners);
    Some(source)
}

/// A selector that cannot be compiled selects every node, so that the user stays restricted.
fn host_user(name: &str, spec: &TenantSpec, context: &mut Context<'_>, source: &mut Source) -> Option<HostUser> {
    let uid = spec.uid().map_err(|error| source.note(Problem::new(Reason::InvalidSpec, error))).ok()??;
    if let Some(holder) = context.holders.holder(uid, context.inputs, &context.cluster.cluster).filter(|&it| it != name)
    {
        source.note(Problem::new(Reason::Conflict, format!("spec.uid: {uid} belongs to the Tenant {holder}")));
        return None;
    }
    let usable = spec.nodes().map_err(|error| source.note(Problem::new(Reason::InvalidSpec, error))).is_ok();
    Some(HostUser { uid, nodes: spec.node_selector.clone().filter(|_| usable).map(Box::new) })
}

pub(super) fn listener(place: usize, service: &TenantService, context: &Context<'_>) -> Result<Listener, Problem> {
    let (field, node) = (format!("spec.services[{place}]"), &service.node);
    let port = u16::try_from(service.port)
        .map_err(|error| Problem::new(Reason::InvalidSpec, format!("{field}.port: {error}")))?;
    let index = context.cluster.fabric.as_ref().and_then(|fabric| fabric.node(node)?.index);
    match (index, context.inputs.caches.nodes.named(node).map(|node| cluster::role(node))) {
        (Some(index), _) => Ok(Listener { index, port }),
        (None, Some(Some(_))) => Err(Problem::waiting(format!("the node {node} has no index yet; a role has 255"))),
        (None, Some(None)) => {
            Err(Problem::new(Reason::NotEnforced, format!("{field}.node: {node} has no label {ROLE_LABEL}")))
        }
        (None, None) => Err(Problem::new(Reason::NotEnforced, format!("{field}.node: there is no node {node}"))),
    }
}
