//! A tenant's WireGuardPeers.

use std::net::IpAddr;

use postern_crds::WireGuardPeer;
use postern_crds::internal::{AllocationSpec, Feature, PeerEntry, TenantContent, digest};
use postern_crds::peer::CONFIG_KEY;
use postern_crds::service::{EXPOSE_LABEL, MAX_EXPOSED_PORTS, exposed_ports};
use postern_crds::status::{Activity, Reason};
use postern_policy::PublicKey;
use postern_policy::gateway::{REACHABLE_ROLES, ServicePort};
use postern_policy::private::Role;
use postern_runtime::Key;

use super::client_config::{self, ClientConfig, Listing};
use super::limit::Limit;
use super::user::listener;
use crate::allocate::{Claim, Pool};
use crate::compile::{Context, Problem, Source, cluster};
use crate::deliver::Parcel;
use crate::objects::UserObject;

const SECRET_FIELD: &str = "configSecret";

/// What all peers of one tenant share.
struct Reach {
    /// The end of their configurations.
    services: String,
    /// Changes whenever what they reach does.
    digest: String,
}

pub fn compile(namespace: &str, context: &mut Context<'_>, content: &mut TenantContent) -> Vec<Source> {
    let caches = &context.inputs.caches;
    if caches.peers.in_namespace(namespace).next().is_none() {
        return Vec::new();
    }
    let exposed = caches.services.in_namespace(namespace).filter(|(_, service)| service.exposed);
    let (exposed, left_out) = exposed_ports(exposed.map(|(_, it)| (it.created, it.ports.as_slice())).collect());
    content.exposed = exposed;
    let excess = left_out.first().map(|name| {
        let cause = format!("the Service {name} is not exposed, since a tenant can expose {MAX_EXPOSED_PORTS} ports");
        Problem::partial(format!("{cause}: remove ports, or the label {EXPOSE_LABEL}"))
    });
    let uid = content.user.as_ref().map(|user| user.uid);
    let reach = Reach {
        services: client_config::services_block(&services(namespace, uid, &content.exposed, context)),
        digest: digest(format!("{uid:?} {:?} {:?}", content.listeners, content.exposed)),
    };
    let headers = caches.peers.in_namespace(namespace).map(|(_, peer)| &peer.header);
    let limit = Limit::new(headers, context.settings.max_peers_per_tenant, Pool::Peer, SECRET_FIELD, context);
    let sources = caches.peers.in_namespace(namespace).map(|(_, peer)| {
        let spec = &peer.object.spec;
        let mut source = Source {
            needs: &[Feature::Gateway, Feature::Addresses],
            activity: Some(spec.activity(context.now)),
            changes_at: spec.expires_at.as_ref().map(|time| time.0).filter(|&expiry| expiry > context.now),
            ..Source::of(&peer.header)
        };
        source.show_handshake(&peer.header, &spec.public_key.0, context.inputs);
        let admitted = limit.check(&peer.header).and_then(|()| admit(peer, &reach, &mut source, context));
        let entry = admitted.map_err(|problem| source.note(problem)).ok();
        let entry = entry.filter(|_| source.activity == Some(Activity::Active));
        if let (Some(_), Some(problem)) = (&entry, &excess) {
            source.note(problem.clone());
        }
        source.context = entry.as_ref().map(|entry| format!("{} {}", entry.number, reach.digest)).unwrap_or_default();
        content.peers.extend(entry);
        source
    });
    sources.collect()
}

fn services(namespace: &str, uid: Option<u32>, exposed: &[ServicePort], context: &Context<'_>) -> Vec<Listing> {
    let listed = context.inputs.caches.tenants.named(namespace).into_iter().flat_map(|it| &it.object.spec.services);
    let private = listed.filter_map(|service| {
        let listener = listener(0, service, context).ok()?;
        let address = context.cluster.cluster.private?.tenant_address(listener.index, uid?);
        let reachable = REACHABLE_ROLES.contains(&Role::of_index(listener.index)?);
        reachable.then(|| Listing { name: service.name.clone(), address, port: listener.port })
    });
    client_config::listings(private.collect(), exposed)
}

/// Gives the peer its addresses and its Secret, if it may have them.
fn admit(
    peer: &UserObject<WireGuardPeer>,
    reach: &Reach,
    source: &mut Source,
    context: &mut Context<'_>,
) -> Result<PeerEntry, Problem> {
    let (id, spec) = (&peer.header.id.key, &peer.object.spec);
    let key = spec
        .public_key
        .parse()
        .map_err(|error| Problem::new(Reason::InvalidSpec, format!("spec.publicKey: {error}")))?;
    source.show("fingerprint", key.fingerprint());
    let tenant = context.inputs.caches.tenants.named(&id.namespace).map(|tenant| &tenant.object.spec);
    spec.check_entitlement(tenant).map_err(|cause| Problem::new(Reason::NotEntitled, cause))?;
    let gateways = context.gateways()?;
    let (number, addresses) = allocate(id, &key, context)?;
    source.show("address", addresses[0]);
    source.show("addressV4", addresses[1]);

    let keys =
        context.keys.gateway.as_ref().ok_or_else(|| Problem::waiting("the gateway's Secret has no usable key yet"))?;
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
        services: &reach.services,
    };
    let parcel = Parcel {
        owner: &peer.header,
        suffix: postern_crds::peer::CONFIG_SECRET_SUFFIX,
        key: CONFIG_KEY,
        content: config.render(),
        status_field: SECRET_FIELD,
    };
    source.deliver(parcel, context.deliveries);
    Ok(PeerEntry { name: id.name.clone(), key, number, expires: spec.expires_at.as_ref().map(|time| time.0) })
}

fn allocate(id: &Key, key: &PublicKey, context: &mut Context<'_>) -> Result<(u16, [IpAddr; 2]), Problem> {
    let (holder, key) = (id.to_string(), key.to_string());
    let has_the_key = |other: &&str| {
        let peer = context.inputs.caches.peers.get(&Key::parse(other));
        peer.is_some_and(|peer| peer.object.spec.public_key.0 == key)
    };
    if let Some(other) = context.allocator.key_holders(&key).find(has_the_key).filter(|&first| first != holder) {
        // One tenant is not told of another's peers.
        let whose = other
            .strip_prefix(&format!("{}/", id.namespace))
            .map_or("another peer".into(), |name| format!("the peer {name}"));
        return Err(Problem::new(Reason::Conflict, format!("spec.publicKey belongs to {whose}")));
    }
    let pool = context.settings.gateway_ipv4_pool;
    let last = u16::try_from((pool.bounds().1 - pool.bounds().0).saturating_sub(1)).unwrap_or(u16::MAX);
    let pending = || Problem::waiting("its addresses are being allocated");
    match context.allocator.number(
        Pool::Peer,
        AllocationSpec { holder, public_key: Some(key), expires_at: None },
        1..=last,
    ) {
        Claim::Held(number) => {
            let site = context.cluster.cluster.private.zip(context.cluster.fabric.as_ref());
            site.and_then(|(plan, fabric)| Some((number, fabric.peer_addresses(plan, number)?))).ok_or_else(pending)
        }
        Claim::Pending => Err(pending()),
        Claim::Exhausted => {
            Err(Problem::new(Reason::Conflict, format!("all {last} addresses of the pool {pool} are taken")))
        }
    }
}
