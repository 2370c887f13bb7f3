//! A Tenant: its Linux user, its scopes, and the listeners on its private addresses.

use postern_crds::internal::{Feature, HostUser};
use postern_crds::status::Reason;
use postern_crds::{ROLE_LABEL, ServiceStatus, TenantService, TenantSpec};
use postern_policy::private::Listener;

use super::Output;
use crate::transit::Origins;
use crate::{CompiledObject, Context, Contribution, Effect, Problem, StatusField};

pub(super) fn compile(name: &str, context: &Context<'_>, output: &mut Output) {
    let Some(tenant) = context.snapshot.caches.tenants.named(name) else { return };
    let (spec, content) = (&tenant.object.spec, &mut output.content);
    let mut object = CompiledObject::of(&tenant.header);
    content.scopes = spec.scopes();
    match claim_uid(name, spec, context, &mut output.effects) {
        Ok(None) => {}
        Ok(Some(uid)) => {
            object.needs = &[Feature::Addresses];
            object.paths = context.paths_to_services(name, Origins::NodesWithRole, |_| true);
            content.user = Some(host_user(uid, spec, &mut object));
            content.listeners = listeners(uid, spec, context, &mut object);
        }
        Err(problem) => object.add_problem(problem),
    }
    object.contribution = Contribution::Tenant { user: content.user.clone(), listeners: content.listeners.clone() };
    output.objects.push(object);
}

/// The tenant's UID, or `None` if it asks for none.
fn claim_uid(
    name: &str,
    spec: &TenantSpec,
    context: &Context<'_>,
    effects: &mut Vec<Effect>,
) -> Result<Option<u32>, Problem> {
    let Some(uid) = spec.uid().map_err(|error| Problem::new(Reason::InvalidSpec, error))? else { return Ok(None) };
    let holder = uid_holder(uid, context).unwrap_or(name);
    effects.push(Effect::AssignUid { uid, tenant: holder.to_owned() });
    if holder != name {
        return Err(Problem::new(Reason::Conflict, format!("spec.uid: {uid} belongs to the Tenant {holder}")));
    }
    Ok(Some(uid))
}

/// The holder keeps a UID for as long as it asks for it. A free one goes to the oldest Tenant that does.
fn uid_holder<'a>(uid: u32, context: &Context<'a>) -> Option<&'a str> {
    let claimants = context.snapshot.uid_claims.get(&uid)?;
    if let Some(holder) = context.provisioned.uid_holder(uid)
        && claimants.contains(holder)
    {
        return Some(holder);
    }
    let age = |name: &&String| context.snapshot.caches.tenants.named(name).map(|tenant| tenant.header.age());
    let eligible = claimants.iter().filter(|name| !context.cluster.cluster.exempt_namespaces.contains(*name));
    eligible.min_by_key(age).map(String::as_str)
}

/// A selector that cannot be compiled selects every node, so that the user stays restricted.
fn host_user(uid: u32, spec: &TenantSpec, object: &mut CompiledObject) -> HostUser {
    if let Err(error) = spec.nodes() {
        object.add_problem(Problem::new(Reason::InvalidSpec, error));
        return HostUser { uid, nodes: None };
    }
    HostUser { uid, nodes: spec.node_selector.clone().map(Box::new) }
}

fn listeners(uid: u32, spec: &TenantSpec, context: &Context<'_>, object: &mut CompiledObject) -> Vec<Listener> {
    let (mut listeners, mut statuses) = (Vec::new(), Vec::new());
    for (position, service) in spec.services.iter().enumerate() {
        match (listener(position, service, context), context.cluster.cluster.private) {
            (Ok(listener), Some(plan)) => {
                let address = plan.tenant_address(listener.index, uid).to_string();
                statuses.push(ServiceStatus { name: service.name.clone(), address, port: service.port });
                listeners.push(listener);
            }
            (Ok(_), None) => {}
            (Err(problem), _) => object.add_problem(problem),
        }
    }
    object.set_status(StatusField::Services, statuses);
    listeners
}

/// `position` is the service's index in `spec.services`, for the message.
pub(super) fn listener(position: usize, service: &TenantService, context: &Context<'_>) -> Result<Listener, Problem> {
    let (field, node) = (format!("spec.services[{position}]"), &service.node);
    let port = u16::try_from(service.port)
        .map_err(|error| Problem::new(Reason::InvalidSpec, format!("{field}.port: {error}")))?;
    if let Some(index) = context.cluster.fabric.as_ref().and_then(|fabric| fabric.node(node)?.index) {
        return Ok(Listener { index, port });
    }
    Err(match context.snapshot.caches.nodes.named(node) {
        None => Problem::new(Reason::NotEnforced, format!("{field}.node: there is no node {node}")),
        Some(found) if found.role().is_none() => {
            Problem::new(Reason::NotEnforced, format!("{field}.node: {node} has no label {ROLE_LABEL}"))
        }
        Some(_) => Problem::waiting(format!("the node {node} has no index yet; a role has 255")),
    })
}
