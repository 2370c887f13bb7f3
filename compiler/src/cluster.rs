//! The Plan `cluster`, and what else all subjects share.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use postern_crds::internal::{AllocationSpec, ClusterContent, Fabric, Member};
use postern_policy::federation::Bridges;
use postern_policy::private::AddressPlan;
use postern_policy::{Cidr, CidrList, Cluster};

use crate::{Caches, Claim, Effect, Keys, NumberRequest, Pool, Provisioned, Settings};

/// Returns the Plan, and a request for the index of each node that has a role.
pub fn compile(
    caches: &Caches,
    settings: &Settings,
    keys: &Keys,
    provisioned: &dyn Provisioned,
) -> (ClusterContent, Vec<Effect>) {
    let mut effects = Vec::new();
    let mut fabric = None;
    if caches.nodes.iter().any(|(_, node)| node.role().is_some()) {
        let has_tunnels = caches.bridges.iter().any(|(_, bridge)| bridge.object.spec.tunnel.is_some());
        fabric = Some(Fabric {
            nodes: members(caches, has_tunnels, provisioned, &mut effects),
            pod_ranges: if has_tunnels { filtered_pod_ranges(caches) } else { CidrList::default() },
            vpn_port: settings.gateway_port,
            vpn_pool: settings.gateway_ipv4_pool,
            vpn_key: keys.gateway.as_ref().map(|keys| keys.vpn),
            bridge_port: settings.federation_port,
        });
    }
    let cluster = Cluster {
        service_ranges: caches.service_ranges.iter().flat_map(|(_, ranges)| ranges.iter().copied()).collect(),
        resolvers: resolvers(caches, settings),
        exempt_namespaces: settings.all_exempt_namespaces(),
        private: fabric.is_some().then(|| AddressPlan::new(&settings.cluster_id)),
    };
    (ClusterContent { cluster, fabric, retired: false }, effects)
}

/// Only bridges' tunnels concern a node without an index. While there is none, such a node is left out, so that it can
/// come and go with no new Plan.
fn members(
    caches: &Caches,
    has_tunnels: bool,
    provisioned: &dyn Provisioned,
    effects: &mut Vec<Effect>,
) -> Vec<Member> {
    let mut members = Vec::new();
    for (key, node) in caches.nodes.iter().filter(|(_, node)| node.left_out.is_none()) {
        let mut index = None;
        if let Some(role) = node.role() {
            let spec = AllocationSpec { holder: key.name.clone(), public_key: None, expires_at: None };
            let request = NumberRequest { pool: Pool::Node, spec, range: role.indices() };
            if let Claim::Held(number) = provisioned.number(&request) {
                index = Some(number);
            }
            effects.push(Effect::AllocateNumber(request));
        }
        if has_tunnels || index.is_some() {
            members.push(Member { name: key.name.clone(), index, addresses: node.addresses.clone() });
        }
    }
    members
}

fn resolvers(caches: &Caches, settings: &Settings) -> BTreeSet<IpAddr> {
    let mut resolvers = BTreeSet::from_iter(settings.resolvers.iter().chain(&settings.extra_resolvers).copied());
    if settings.resolvers.is_empty() {
        let services = caches.services.iter().filter(|(key, service)| service.is_cluster_dns(key, settings));
        resolvers.extend(services.flat_map(|(_, service)| service.cluster_ips()));
        resolvers.extend(&settings.cluster_dns);
    }
    resolvers
}

/// The ranges that belong to nodes with a daemon, which a gateway can trust to have judged what comes from there. The
/// chart's ranges are not among them: on a cloud they hold other machines too.
fn filtered_pod_ranges(caches: &Caches) -> CidrList {
    let nodes = caches.nodes.iter().filter(|(_, node)| node.left_out.is_none());
    nodes.flat_map(|(_, node)| node.pod_ranges.iter()).collect()
}

/// All bridges, each marked if it is in conflict with an older one or with the cluster's own ranges.
pub fn bridges(caches: &Caches, settings: &Settings, cluster: &Cluster) -> Bridges {
    let objects = caches.bridges.iter().map(|(_, bridge)| &bridge.object);
    postern_crds::federation::bridges(objects, &own_ranges(caches, settings, cluster))
}

/// All that a bridge's far side must not claim.
pub(crate) fn own_ranges(caches: &Caches, settings: &Settings, cluster: &Cluster) -> CidrList {
    let mut ranges: Vec<Cidr> = caches.nodes.iter().flat_map(|(_, node)| node.pod_ranges.iter()).collect();
    ranges.extend(&settings.pod_cidrs);
    ranges.extend(cluster.service_ranges.iter());
    ranges.extend(caches.nodes.iter().flat_map(|(_, node)| &node.addresses).map(|&address| Cidr::from(address)));
    ranges.push(cluster.private.unwrap_or_else(|| AddressPlan::new(&settings.cluster_id)).whole());
    ranges.push(settings.gateway_ipv4_pool);
    ranges.into_iter().collect()
}

/// What the far side dials: `configured`, or else the gateway itself.
pub(crate) fn endpoint(configured: Option<&String>, gateway: &Member, port: u16) -> Option<String> {
    configured.cloned().or_else(|| Some(SocketAddr::new(*gateway.addresses.first()?, port).to_string()))
}
