//! A NetworkBridge's Plan.

use postern_crds::internal::{BridgeContent, Feature, Subject, TunnelContent};
use postern_crds::service::{MAX_EXPOSED_PORTS, count_ports};
use postern_crds::status::Reason;
use postern_policy::Cidr;
use postern_policy::federation::{Bridge, BridgeState, Tunnel};
use postern_policy::gateway::ServicePort;
use postern_runtime::Key;

use super::{Compiled, Context, Problem, Source, cluster, retry_token, whole_seconds};
use crate::objects::Header;
use crate::publish::Draft;

pub fn compile(subject: &Subject, context: &Context<'_>) -> Compiled {
    let inputs = context.inputs;
    let Some(entry) = inputs.names.get(subject).and_then(|name| inputs.caches.bridges.named(name)) else {
        return Compiled::default();
    };
    let (name, spec) = (&entry.header.id.key.name, &entry.object.spec);
    let mut source = Source { activity: Some(spec.state.into()), ..Source::of(&entry.header) };
    show_times(&mut source, &entry.header, spec.state.into(), context);
    let tunnel = match (entry.object.bridge(), context.bridges.conflict(name)) {
        (Err(error), _) => Err(Problem::new(Reason::InvalidSpec, error)),
        (_, Some(conflict)) => Err(Problem::new(Reason::Conflict, conflict)),
        (Ok(bridge), None) => Ok(bridge.tunnel.as_ref().and_then(|it| tunnel(&bridge, it, &mut source, context))),
    };
    let tunnel = tunnel.map_err(|problem| source.note(problem)).ok().flatten();
    if let Some(tunnel) = &spec.tunnel {
        source.show("localPublicKey", context.keys.gateway.as_ref().map(|keys| keys.bridges));
        source.show_handshake(&entry.header, &tunnel.public_key.0, inputs);
    }
    source.context = format!("{tunnel:?}");
    let sources = vec![source];
    let content = BridgeContent { peer: spec.peer.clone(), tunnel, retry: retry_token(&sources) };
    Compiled { plan: Some(Draft::new(&content)), sources }
}

/// A Proposed bridge changes no traffic. One that is Suspended or Revoked still keeps what is meant for the tunnel
/// from leaving in the clear, a Revoked one only until another bridge has those ranges.
fn tunnel(bridge: &Bridge, tunnel: &Tunnel, source: &mut Source, context: &Context<'_>) -> Option<TunnelContent> {
    let gateways = context.gateways().map_err(|problem| source.problem = Some(problem).filter(|_| bridge.is_active()));
    let is_ready = |name: &str| context.inputs.caches.nodes.named(name).is_some_and(|node| node.ready);
    let holder = gateways.ok().and_then(|all| all.into_iter().min_by_key(|node| !is_ready(&node.name)));
    let settings = context.settings;
    let endpoint =
        holder.and_then(|it| cluster::endpoint(settings.federation_endpoint.as_ref(), it, settings.federation_port));
    source.show("localEndpoint", endpoint);
    let remote = match bridge.state {
        BridgeState::Proposed => return None,
        BridgeState::Revoked => tunnel.remote_cidrs.iter().filter(|&range| context.is_unclaimed(range)).collect(),
        BridgeState::Active | BridgeState::Suspended => tunnel.remote_cidrs.clone(),
    };
    let mut content = TunnelContent {
        holder: holder.filter(|_| bridge.is_active()).map(|node| node.name.clone()),
        key: tunnel.public_key,
        endpoint: tunnel.endpoint.clone(),
        remote,
        senders: tunnel.senders.clone(),
        ingress: Vec::new(),
    };
    if bridge.is_active() {
        source.needs = &[Feature::Federation, Feature::Pods];
        if context.cluster_is_behind {
            source.note(Problem::waiting("the cluster's Plan could not be written, and is being tried again"));
        }
        if let Some(problem) = tunnel.senders.iter().find_map(|sender| context.roster_problem(sender)) {
            source.note(problem);
        }
        for service in tunnel.ingress.iter().map(|service| Key::new(&service.namespace, &service.name)) {
            content
                .ingress
                .extend(context.service_ports(&service).map_err(|problem| source.note(problem)).unwrap_or_default());
        }
    }
    Some(content)
}

/// The status is where these are remembered.
fn show_times(source: &mut Source, header: &Header, current: BridgeState, context: &Context<'_>) {
    let field = |state: BridgeState| format!("{}Time", state.to_string().to_lowercase());
    let times = BridgeState::ALL.map(|state| (state, header.status.time(&field(state))));
    let latest = times.iter().filter_map(|(_, time)| *time).max();
    for (state, time) in times {
        let just_entered = state == current && (time.is_none() || time < latest);
        source.show(&field(state), if just_entered { Some(whole_seconds(context.now)) } else { time });
    }
}

impl Context<'_> {
    fn is_unclaimed(&self, range: Cidr) -> bool {
        let caches = &self.inputs.caches;
        let live = caches.bridges.iter().filter_map(|(_, entry)| entry.object.bridge().ok());
        let live = live.filter(|bridge| bridge.state != BridgeState::Revoked).filter_map(|bridge| bridge.tunnel);
        let own = cluster::own_ranges(caches, self.settings, &self.cluster.cluster);
        !live.map(|tunnel| tunnel.remote_cidrs).chain([own]).any(|claimed| claimed.iter().any(|it| it.overlaps(range)))
    }

    pub(super) fn service_ports(&self, service: &Key) -> Result<Vec<ServicePort>, Problem> {
        match self.inputs.caches.services.get(service) {
            None => Err(Problem::waiting(format!("the Service {service} does not exist"))),
            Some(found) if found.ports.is_empty() => {
                Err(Problem::new(Reason::NotEnforced, format!("the Service {service} has no ClusterIP")))
            }
            Some(found) if count_ports(&found.ports) > MAX_EXPOSED_PORTS => {
                let cause = format!("the Service {service} has more than {MAX_EXPOSED_PORTS} ports");
                Err(Problem::partial(format!("{cause}, and stays closed: split it")))
            }
            Some(found) => Ok(found.ports.clone()),
        }
    }
}
