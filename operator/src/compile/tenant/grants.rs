//! A tenant's FederationGrants.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::federation::{FederationGrant, Finding, TOKEN_KEY};
use postern_crds::internal::{AllocationSpec, Feature, ServiceGrant, TenantContent, short_name};
use postern_crds::service::count_ports;
use postern_crds::status::Reason;
use postern_policy::federation::Grant;
use postern_runtime::Key;

use super::limit::Limit;
use crate::allocate::Pool;
use crate::compile::{Context, Problem, Source, whole_seconds};
use crate::deliver::Parcel;
use crate::objects::UserObject;

const SECRET_FIELD: &str = "tokenSecret";
/// How many ports a tenant's grants can open in all. The tenant chooses its Services' ports, and each is a rule on the
/// gateway.
const MAX_GRANTED_PORTS: usize = 4096;

pub fn compile(namespace: &str, context: &mut Context<'_>, content: &mut TenantContent) -> Vec<Source> {
    let grants = &context.inputs.caches.grants;
    let headers = grants.in_namespace(namespace).map(|(_, entry)| &entry.header);
    let limit = Limit::new(headers, context.settings.max_grants_per_tenant, Pool::Grant, SECRET_FIELD, context);
    let mut by_age = Vec::from_iter(grants.in_namespace(namespace).map(|(_, entry)| entry));
    by_age.sort_by_key(|entry| entry.header.created);
    let mut room = MAX_GRANTED_PORTS;
    let sources = by_age.into_iter().map(|entry| {
        let mut source = Source::of(&entry.header);
        if let Err(problem) = limit.check(&entry.header) {
            return Source { problem: Some(problem), ..source };
        }
        let expiry = expiry(entry, &mut source, context);
        source.show("expiresAt", whole_seconds(expiry));
        match entry.object.grant_until(expiry) {
            Ok(grant) => {
                let now = context.now.into();
                source.activity = Some(grant.activity(context.bridges, now).into());
                source.changes_at = grant.next_change(now).and_then(|time| time.try_into().ok());
                source.show("findings", Vec::from_iter(grant.findings(now).into_iter().map(Finding::from)));
                let mut paths = direct_paths(&grant, expiry, &mut source, context);
                if let Some(rest) = room.checked_sub(paths.iter().map(|path| count_ports(&path.ports)).sum()) {
                    room = rest;
                } else {
                    paths.clear();
                    let cause = format!("a tenant's grants can open at most {MAX_GRANTED_PORTS} ports");
                    source.note(Problem::partial(format!("{cause}: remove ports from its Services, or delete grants")));
                }
                source.context = format!("{paths:?}");
                content.grants.extend(paths);
                deliver_token(entry, &mut source, context);
            }
            Err(error) => source.note(Problem::new(Reason::InvalidSpec, error)),
        }
        source
    });
    sources.collect()
}

/// A restore gives the grant a new time of creation, and must not give it a new life.
fn expiry(entry: &UserObject<FederationGrant>, source: &mut Source, context: &mut Context<'_>) -> Timestamp {
    let own = entry.object.expiry(None);
    if entry.object.spec.expires_at.is_some() {
        return own;
    }
    let spec =
        AllocationSpec { holder: entry.header.id.key.to_string(), public_key: None, expires_at: Some(Time(own)) };
    let remembered = context.allocator.remembered(spec).map(|spec| spec.expires_at.as_ref().map(|time| time.0));
    if remembered.is_none() {
        source.note(Problem::waiting("its expiry is being recorded"));
    }
    entry.object.expiry(remembered.flatten())
}

/// The ways to the grant's Service through the peer's tunnels.
fn direct_paths(grant: &Grant, expires: Timestamp, source: &mut Source, context: &Context<'_>) -> Vec<ServiceGrant> {
    let Some(service) = grant.direct_service().filter(|_| grant.is_live(context.now.into())) else { return Vec::new() };
    let bridges =
        context.bridges.of_peer(&grant.peer).iter().filter(|bridge| bridge.is_active() && grant.may_use(bridge));
    let paths = bridges.filter_map(|bridge| {
        let sources = grant.sources_behind(bridge.tunnel.as_ref()?);
        source.needs = &[Feature::Federation];
        let ports =
            context.service_ports(&Key::new(&grant.namespace, service)).map_err(|problem| source.note(problem)).ok()?;
        Some(ServiceGrant { bridge: short_name(&bridge.name), sources, ports, expires })
    });
    paths.collect()
}

fn deliver_token(entry: &UserObject<FederationGrant>, source: &mut Source, context: &mut Context<'_>) {
    let Some(key) = &context.keys.token else {
        return source.note(Problem::waiting("the decision service's Secret has no usable key yet"));
    };
    let content = key.token(&entry.header.request.uid).reveal().to_owned();
    let parcel = Parcel { owner: &entry.header, suffix: "token", key: TOKEN_KEY, content, status_field: SECRET_FIELD };
    source.deliver(parcel, context.deliveries);
}
