//! A tenant's FederationGrants.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::federation::{FederationGrant, Finding, TOKEN_KEY};
use postern_crds::internal::{AllocationSpec, BRIDGED_PODS_ROSTER, Feature, ServiceGrant, short_name};
use postern_crds::service::count_ports;
use postern_crds::status::Reason;
use postern_policy::federation::Grant;
use postern_runtime::Key;

use super::Output;
use super::limit::Limit;
use crate::compiled::whole_seconds;
use crate::{CompiledObject, Context, Contribution, Effect, Problem, StatusField, UserObject, WantedSecret};

/// How many ports a tenant's grants can open in all. The tenant chooses its Services' ports, and each is a rule on the
/// gateway.
const MAX_GRANTED_PORTS: usize = 4096;

pub(super) fn compile(namespace: &str, context: &Context<'_>, output: &mut Output) {
    let mut grants = Vec::from_iter(context.snapshot.caches.grants.in_namespace(namespace).map(|(_, grant)| grant));
    let headers = grants.clone().into_iter().map(|grant| &grant.header);
    let limit = Limit::new(headers, context.settings.max_grants_per_tenant, StatusField::TokenSecret, context);
    // Older grants come first when the ports run out.
    grants.sort_by_key(|grant| grant.header.created);
    let mut ports_left = MAX_GRANTED_PORTS;
    for grant in grants {
        let mut object = CompiledObject::of(&grant.header);
        match limit.check(&grant.header) {
            Ok(()) => compile_one(grant, &mut object, &mut ports_left, context, output),
            Err(problem) => object.add_problem(problem),
        }
        output.objects.push(object);
    }
}

fn compile_one(
    entry: &UserObject<FederationGrant>,
    object: &mut CompiledObject,
    ports_left: &mut usize,
    context: &Context<'_>,
    output: &mut Output,
) {
    let expiry = expiry(entry, object, context, &mut output.effects);
    object.set_status(StatusField::ExpiresAt, whole_seconds(expiry));
    let grant = match entry.object.grant_until(expiry) {
        Ok(grant) => grant,
        Err(error) => return object.add_problem(Problem::new(Reason::InvalidSpec, error)),
    };
    let now = context.now.into();
    object.activity = Some(grant.activity(context.bridges, now).into());
    object.changes_at = grant.next_change(now).and_then(|time| time.try_into().ok());
    object.set_status(StatusField::Findings, Vec::from_iter(grant.findings(now).into_iter().map(Finding::from)));

    let mut paths = direct_paths(&grant, expiry, object, context);
    let ports: usize = paths.iter().map(|path| count_ports(&path.ports)).sum();
    if ports <= *ports_left {
        *ports_left -= ports;
    } else {
        paths.clear();
        let cause = format!("a tenant's grants can open at most {MAX_GRANTED_PORTS} ports");
        object.add_problem(Problem::partial(format!("{cause}: remove ports from its Services, or delete grants")));
    }
    output.content.grants.extend_from_slice(&paths);
    object.contribution = Contribution::Grant(paths);

    let Some(key) = &context.keys.token else {
        return object.add_problem(Problem::waiting("the decision service's Secret has no usable key yet"));
    };
    let token = key.token(&entry.header.revision.uid).reveal().to_owned();
    let secret = WantedSecret::new(&entry.header, "token", TOKEN_KEY, token, StatusField::TokenSecret);
    output.effects.push(object.require_secret(secret, StatusField::TokenSecret, context));
}

/// The default expiry counts from the grant's creation. A restore gives it a new time of creation, and must not give it
/// a new life, so the first expiry is recorded.
fn expiry(
    entry: &UserObject<FederationGrant>,
    object: &mut CompiledObject,
    context: &Context<'_>,
    effects: &mut Vec<Effect>,
) -> Timestamp {
    let (key, own) = (&entry.header.id.key, entry.object.expiry(None));
    if entry.object.spec.expires_at.is_some() {
        return own;
    }
    let spec = AllocationSpec { holder: key.to_string(), public_key: None, expires_at: Some(Time(own)) };
    effects.push(Effect::RecordExpiry(spec));
    match context.provisioned.recorded_expiry(key) {
        Some(recorded) => entry.object.expiry(recorded.expires_at.as_ref().map(|time| time.0)),
        None => {
            object.add_problem(Problem::waiting("its expiry is being recorded"));
            own
        }
    }
}

/// The ways to the grant's Service through the peer's tunnels.
fn direct_paths(
    grant: &Grant,
    expires: Timestamp,
    object: &mut CompiledObject,
    context: &Context<'_>,
) -> Vec<ServiceGrant> {
    let mut paths = Vec::new();
    let Some(service) = grant.direct_service() else { return paths };
    if !grant.is_live(context.now.into()) {
        return paths;
    }
    let bridges = context.bridges.of_peer(&grant.peer).iter();
    for bridge in bridges.filter(|bridge| bridge.is_active() && grant.may_use(bridge)) {
        let Some(tunnel) = &bridge.tunnel else { continue };
        object.needs = &[Feature::Federation];
        object.paths = context.paths_of_bridges();
        if let Some(problem) = context.roster_problem(BRIDGED_PODS_ROSTER) {
            object.add_problem(problem);
        }
        match context.service_ports(&Key::new(&grant.namespace, service)) {
            Ok(ports) => {
                let sources = grant.sources_behind(tunnel);
                paths.push(ServiceGrant { bridge: short_name(&bridge.name), sources, ports, expires });
            }
            Err(problem) => object.add_problem(problem),
        }
    }
    paths
}
