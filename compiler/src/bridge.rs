//! A NetworkBridge's Plan.

use postern_crds::internal::{BRIDGED_PODS_ROSTER, BridgeContent, Feature, Member, Subject, TunnelContent};
use postern_crds::status::Reason;
use postern_policy::CidrList;
use postern_policy::federation::{Bridge, BridgeState, Tunnel};
use postern_runtime::Key;

use crate::compiled::{retry_token, whole_seconds};
use crate::{
    Compiled, CompiledObject, Context, Contribution, ObjectHeader, PlanContent, Problem, StatusField, cluster,
};

pub fn compile(subject: &Subject, context: &Context<'_>) -> Compiled {
    let snapshot = context.snapshot;
    let Some(entry) = snapshot.name_of(subject).and_then(|name| snapshot.caches.bridges.named(name)) else {
        return Compiled::default();
    };
    let spec = &entry.object.spec;
    let mut object = CompiledObject { activity: Some(spec.state.into()), ..CompiledObject::of(&entry.header) };
    set_state_times(&mut object, &entry.header, spec.state.into(), context);

    let mut tunnel = None;
    match (entry.object.bridge(), context.bridges.conflict(&object.id.key.name)) {
        (Err(error), _) => object.add_problem(Problem::new(Reason::InvalidSpec, error)),
        (_, Some(conflict)) => object.add_problem(Problem::new(Reason::Conflict, conflict)),
        (Ok(bridge), None) => tunnel = compile_tunnel(&bridge, &mut object, context),
    }
    if let Some(tunnel) = &spec.tunnel {
        object.set_status(StatusField::LocalPublicKey, context.keys.gateway.as_ref().map(|keys| keys.bridges));
        object.set_last_handshake(&entry.header, &tunnel.public_key.0, context);
    }
    if let Some(tunnel) = &tunnel {
        object.contribution = Contribution::Bridge(Box::new(tunnel.clone()));
    }
    let objects = vec![object];
    let content = BridgeContent { peer: spec.peer.clone(), tunnel, retry: retry_token(&objects) };
    Compiled { plan: Some(PlanContent::Bridge(content)), objects, effects: Vec::new() }
}

/// A Proposed bridge changes no traffic. One that is Suspended or Revoked still keeps what is meant for the tunnel
/// from leaving in the clear, a Revoked one only until another bridge has those ranges.
fn compile_tunnel(bridge: &Bridge, object: &mut CompiledObject, context: &Context<'_>) -> Option<TunnelContent> {
    let tunnel = bridge.tunnel.as_ref()?;
    let mut holder = None;
    match choose_gateway(context) {
        Ok(gateway) => {
            let settings = context.settings;
            let endpoint = cluster::endpoint(settings.federation_endpoint.as_ref(), gateway, settings.federation_port);
            object.set_status(StatusField::LocalEndpoint, endpoint);
            holder = Some(gateway.name.clone());
        }
        Err(problem) if bridge.is_active() => object.add_problem(problem),
        Err(_) => {}
    }
    let remote = match bridge.state {
        BridgeState::Proposed => return None,
        BridgeState::Revoked => unclaimed_ranges(tunnel, context),
        BridgeState::Active | BridgeState::Suspended => tunnel.remote_cidrs.clone(),
    };
    let mut content = TunnelContent {
        holder: None,
        key: tunnel.public_key,
        endpoint: tunnel.endpoint.clone(),
        remote,
        senders: tunnel.senders.clone(),
        ingress: Vec::new(),
    };
    if !bridge.is_active() {
        return Some(content);
    }

    content.holder = holder;
    object.needs = &[Feature::Federation, Feature::Pods];
    if context.cluster_plan_failed {
        object.add_problem(Problem::waiting("the cluster's Plan could not be written, and is being tried again"));
    }
    if !tunnel.senders.is_empty() || !tunnel.ingress.is_empty() {
        object.paths = context.paths_of_bridges();
    }
    let mut rosters = tunnel.senders.iter().map(String::as_str).chain([BRIDGED_PODS_ROSTER]);
    if let Some(problem) = rosters.find_map(|name| context.roster_problem(name)) {
        object.add_problem(problem);
    }
    for service in &tunnel.ingress {
        match context.service_ports(&Key::new(&service.namespace, &service.name)) {
            Ok(ports) => content.ingress.extend(ports),
            Err(problem) => object.add_problem(problem),
        }
    }
    Some(content)
}

fn choose_gateway<'a>(context: &Context<'a>) -> Result<&'a Member, Problem> {
    let gateways = context.gateways()?;
    Ok(gateways.iter().copied().find(|it| Some(it.name.as_str()) == context.bridge_holder).unwrap_or(gateways[0]))
}

/// The ranges of a Revoked bridge that neither the cluster nor another bridge uses.
fn unclaimed_ranges(revoked: &Tunnel, context: &Context<'_>) -> CidrList {
    let caches = &context.snapshot.caches;
    let mut claimed = Vec::from_iter(cluster::own_ranges(caches, context.settings, &context.cluster.cluster).iter());
    for (_, entry) in caches.bridges.iter() {
        if let Ok(Bridge { state, tunnel: Some(tunnel), .. }) = entry.object.bridge()
            && state != BridgeState::Revoked
        {
            claimed.extend(tunnel.remote_cidrs.iter());
        }
    }
    revoked.remote_cidrs.iter().filter(|&range| !claimed.iter().any(|other| other.overlaps(range))).collect()
}

/// Records when the bridge last entered each state. The status is where these times are remembered.
fn set_state_times(object: &mut CompiledObject, header: &ObjectHeader, current: BridgeState, context: &Context<'_>) {
    let times = BridgeState::ALL.map(|state| (state, header.status.time(StatusField::EnteredState(state))));
    let latest = times.iter().filter_map(|(_, time)| *time).max();
    for (state, time) in times {
        let just_entered = state == current && (time.is_none() || time < latest);
        let time = if just_entered { Some(whole_seconds(context.now)) } else { time };
        object.set_status(StatusField::EnteredState(state), time);
    }
}
