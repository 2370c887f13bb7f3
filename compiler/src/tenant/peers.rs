//! A tenant's WireGuardPeers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use postern_crds::WireGuardPeer;
use postern_crds::internal::{AllocationSpec, Feature, PeerEntry, TenantPlan, digest};
use postern_crds::peer::{CONFIG_KEY, CONFIG_SECRET_SUFFIX};
use postern_crds::service::{EXPOSE_LABEL, MAX_EXPOSED_PORTS, exposed_ports};
use postern_crds::status::{Activity, Reason};
use postern_policy::PublicKey;
use postern_policy::gateway::REACHABLE_ROLES;
use postern_policy::private::Role;
use postern_runtime::Key;

use super::Output;
use super::client_config::{self, ClientConfig, Listing};
use super::limit::Limit;
use super::user::listener;
use crate::transit::Origins;
use crate::{
    Claim, CompiledObject, Context, Contribution, Effect, NumberRequest, Pool, Problem, StatusField, UserObject,
    WantedSecret, cluster,
};

pub(super) fn compile(namespace: &str, context: &Context<'_>, output: &mut Output) {
    let (peers, content) = (&context.snapshot.caches.peers, &mut output.content);
    if peers.in_namespace(namespace).next().is_none() {
        return;
    }
    let exposure_problem = expose_services(namespace, context, content).err();
    let uid = content.user.as_ref().map(|user| user.uid);
    let reach = digest(format!("{uid:?} {:?} {:?}", content.listeners, content.exposed));
    let paths = context.paths_to_services(namespace, Origins::Gateways, |role| REACHABLE_ROLES.contains(&role));
    let headers = peers.in_namespace(namespace).map(|(_, peer)| &peer.header);
    let mut admission = Admission {
        context,
        limit: Limit::new(headers, context.settings.max_peers_per_tenant, StatusField::ConfigSecret, context),
        services_block: client_config::services_block(&listings(namespace, content, context)),
        requested_keys: BTreeMap::new(),
        effects: &mut output.effects,
    };

    for (_, peer) in peers.in_namespace(namespace) {
        let spec = &peer.object.spec;
        let activity = spec.activity(context.now);
        let mut object = CompiledObject {
            needs: &[Feature::Gateway, Feature::Addresses],
            activity: Some(activity),
            changes_at: spec.expires_at.as_ref().map(|time| time.0).filter(|&expiry| expiry > context.now),
            ..CompiledObject::of(&peer.header)
        };
        object.set_last_handshake(&peer.header, &spec.public_key.0, context);
        match admission.admit(peer, &mut object) {
            Ok(entry) if activity == Activity::Active => {
                if let Some(problem) = &exposure_problem {
                    object.add_problem(problem.clone());
                }
                object.contribution = Contribution::Peer { number: entry.number, reach: reach.clone() };
                object.paths.clone_from(&paths);
                content.peers.push(entry);
            }
            // A suspended or expired peer keeps its addresses and its Secret, and the gateway does not know it.
            Ok(_) => {}
            Err(problem) => object.add_problem(problem),
        }
        output.objects.push(object);
    }
}

/// Puts the exposed Services into the Plan. It is an error if some of them do not fit.
fn expose_services(namespace: &str, context: &Context<'_>, content: &mut TenantPlan) -> Result<(), Problem> {
    let services = context.snapshot.caches.services.in_namespace(namespace).filter(|(_, service)| service.exposed);
    let (exposed, left_out) = exposed_ports(services.map(|(_, it)| (it.created, it.ports.as_slice())).collect());
    content.exposed = exposed;
    let Some(name) = left_out.first() else { return Ok(()) };
    let cause = format!("the Service {name} is not exposed, since a tenant can expose {MAX_EXPOSED_PORTS} ports");
    Err(Problem::partial(format!("{cause}: remove ports, or the label {EXPOSE_LABEL}")))
}

/// What a client's configuration lists: the Tenant's services that peers reach, and the exposed Services.
fn listings(namespace: &str, content: &TenantPlan, context: &Context<'_>) -> Vec<Listing> {
    let mut private = Vec::new();
    if let (Some(tenant), Some(user), Some(plan)) =
        (context.snapshot.tenant(namespace), &content.user, context.cluster.cluster.private)
    {
        for (position, service) in tenant.services.iter().enumerate() {
            let Ok(listener) = listener(position, service, context) else { continue };
            if Role::of_index(listener.index).is_some_and(|role| REACHABLE_ROLES.contains(&role)) {
                let address = plan.tenant_address(listener.index, user.uid);
                private.push(Listing { name: service.name.clone(), address, port: listener.port });
            }
        }
    }
    client_config::listings(private, &content.exposed)
}

/// Gives one tenant's peers their addresses and their Secrets.
struct Admission<'a> {
    context: &'a Context<'a>,
    limit: Limit<'a>,
    /// The end of each peer's configuration.
    services_block: String,
    /// The keys that this compilation has asked a number for, each with its peer.
    requested_keys: BTreeMap<String, Key>,
    effects: &'a mut Vec<Effect>,
}

impl Admission<'_> {
    fn admit(&mut self, peer: &UserObject<WireGuardPeer>, object: &mut CompiledObject) -> Result<PeerEntry, Problem> {
        let (context, id, spec) = (self.context, &peer.header.id.key, &peer.object.spec);
        self.limit.check(&peer.header)?;
        let key = spec.public_key.parse();
        let key = key.map_err(|error| Problem::new(Reason::InvalidSpec, format!("spec.publicKey: {error}")))?;
        object.set_status(StatusField::Fingerprint, key.fingerprint());
        let entitlement = spec.check_entitlement(context.snapshot.tenant(&id.namespace));
        entitlement.map_err(|cause| Problem::new(Reason::NotEntitled, cause))?;
        let gateways = context.gateways()?;

        self.check_key_is_free(id, &key)?;
        let (number, addresses) = self.allocate(id, &key)?;
        object.set_status(StatusField::Address, addresses[0]);
        object.set_status(StatusField::AddressV4, addresses[1]);

        let Some(keys) = &context.keys.gateway else {
            return Err(Problem::waiting("the gateway's Secret has no usable key yet"));
        };
        if key == keys.vpn {
            return Err(Problem::new(Reason::Conflict, "spec.publicKey is the gateway's own key"));
        }
        let (settings, cluster) = (context.settings, &context.cluster.cluster);
        let endpoint = cluster::endpoint(settings.gateway_endpoint.as_ref(), gateways[0], settings.gateway_port);
        let private = cluster.private.map(|plan| plan.whole());
        // The gateway's ICMP errors come from the pool's first address.
        let gateway = settings.gateway_ipv4_pool.first().into();
        let config = ClientConfig {
            addresses,
            gateway_key: keys.vpn,
            preshared_key: keys.secret.preshared_key(&key),
            endpoint: endpoint.ok_or_else(|| Problem::waiting("the gateway node has no address yet"))?,
            routed: private.into_iter().chain(cluster.service_ranges.iter()).chain([gateway]).collect(),
            services: &self.services_block,
        };
        let field = StatusField::ConfigSecret;
        let secret = WantedSecret::new(&peer.header, CONFIG_SECRET_SUFFIX, CONFIG_KEY, config.render(), field);
        self.effects.push(object.require_secret(secret, field, context));
        Ok(PeerEntry { name: id.name.clone(), key, number, expires: spec.expires_at.as_ref().map(|time| time.0) })
    }

    /// Of two peers with one key, the one that was first given a number for it keeps it.
    fn check_key_is_free(&self, peer: &Key, key: &PublicKey) -> Result<(), Problem> {
        let key = key.to_string();
        let peers = &self.context.snapshot.caches.peers;
        let still_has_it = |holder: &Key| peers.get(holder).is_some_and(|peer| peer.object.spec.public_key.0 == key);
        let stored = self.context.provisioned.key_holders(&key).into_iter().find(still_has_it);
        let whose = match stored.as_ref().or(self.requested_keys.get(&key)) {
            None => return Ok(()),
            Some(holder) if holder == peer => return Ok(()),
            Some(holder) if holder.namespace == peer.namespace => format!("the peer {}", holder.name),
            // One tenant is not told of another's peers.
            Some(_) => "another peer".to_owned(),
        };
        Err(Problem::new(Reason::Conflict, format!("spec.publicKey belongs to {whose}")))
    }

    /// The peer's number, and the IPv6 and IPv4 address that follow from it.
    fn allocate(&mut self, peer: &Key, key: &PublicKey) -> Result<(u16, [IpAddr; 2]), Problem> {
        let pool = self.context.settings.gateway_ipv4_pool;
        let (first, broadcast) = pool.bounds();
        let last = u16::try_from((broadcast - first).saturating_sub(1)).unwrap_or(u16::MAX);
        let spec = AllocationSpec { holder: peer.to_string(), public_key: Some(key.to_string()), expires_at: None };
        let request = NumberRequest { pool: Pool::Peer, spec, range: 1..=last };
        let claim = self.context.provisioned.number(&request);
        self.effects.push(Effect::AllocateNumber(request));

        let cluster = self.context.cluster;
        match (claim, cluster.cluster.private, &cluster.fabric) {
            (Claim::Exhausted, ..) => {
                return Err(Problem::new(
                    Reason::Conflict,
                    format!("all {last} addresses of the pool {pool} are taken"),
                ));
            }
            (Claim::Held(number), Some(plan), Some(fabric)) => {
                if let Some(addresses) = fabric.peer_addresses(plan, number) {
                    return Ok((number, addresses));
                }
            }
            _ => {}
        }
        self.requested_keys.insert(key.to_string(), peer.clone());
        Err(Problem::waiting("its addresses are being allocated"))
    }
}
