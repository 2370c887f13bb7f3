//! The Plan `cluster`.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use postern_crds::ROLE_LABEL;
use postern_crds::internal::{AllocationSpec, ClusterContent, Fabric, Member};
use postern_crds::status::Reason;
use postern_policy::private::{AddressPlan, Role};
use postern_policy::{Cidr, CidrList, Cluster};
use postern_runtime::NodeView;

use super::{Context, Problem};
use crate::allocate::{Allocator, Claim, Pool};
use crate::inputs::Caches;
use crate::keys::Keys;
use crate::settings::Settings;

pub fn role(node: &NodeView) -> Option<Role> {
    node.labels.get(ROLE_LABEL)?.parse().ok()
}

pub fn content(caches: &Caches, settings: &Settings, keys: &Keys, allocator: &mut Allocator) -> ClusterContent {
    // Only bridges concern a node without an index. While there is none, such a node comes and goes with no new Plan.
    let bridged = caches.bridges.iter().any(|(_, bridge)| bridge.object.spec.tunnel.is_some());
    let members = caches.nodes.iter().filter(|(_, node)| node.left_out.is_none() && (bridged || role(node).is_some()));
    let is_needed = |member: &Member| bridged || member.index.is_some();
    let fabric = caches.nodes.iter().any(|(_, node)| role(node).is_some()).then(|| Fabric {
        nodes: members.map(|(key, node)| member(&key.name, node, allocator)).filter(is_needed).collect(),
        pod_ranges: if bridged { filtered_pod_ranges(caches) } else { CidrList::default() },
        vpn_port: settings.gateway_port,
        vpn_pool: settings.gateway_ipv4_pool,
        vpn_key: keys.gateway.as_ref().map(|keys| keys.vpn),
        bridge_port: settings.federation_port,
    });
    let cluster = Cluster {
        service_ranges: caches.service_ranges.iter().flat_map(|(_, ranges)| ranges.iter().copied()).collect(),
        resolvers: resolvers(caches, settings),
        exempt_namespaces: settings.all_exempt_namespaces().map(str::to_owned).collect(),
        private: fabric.is_some().then(|| AddressPlan::new(&settings.cluster_id)),
    };
    ClusterContent { cluster, fabric, retired: false }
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

fn member(name: &str, node: &NodeView, allocator: &mut Allocator) -> Member {
    let spec = AllocationSpec { holder: name.to_owned(), public_key: None, expires_at: None };
    let index = match role(node).map(|role| allocator.number(Pool::Node, spec, role.indices())) {
        Some(Claim::Held(index)) => Some(index),
        Some(Claim::Exhausted) => {
            tracing::warn!(node = name, "all 255 indices of its role are taken, so it has no private addresses");
            None
        }
        _ => None,
    };
    Member { name: name.to_owned(), index, addresses: node.addresses.clone() }
}

/// The ranges that belong to nodes with a daemon, which a gateway can trust to have judged what comes from there. The
/// chart's ranges are not among them: on a cloud they hold other machines too.
fn filtered_pod_ranges(caches: &Caches) -> CidrList {
    let nodes = caches.nodes.iter().filter(|(_, node)| node.left_out.is_none());
    nodes.flat_map(|(_, node)| node.pod_ranges.iter()).collect()
}

/// All that a bridge's far side must not claim.
pub fn own_ranges(caches: &Caches, settings: &Settings, cluster: &Cluster) -> CidrList {
    let nodes = caches.nodes.iter().flat_map(|(_, node)| node.addresses.iter().copied().map(Cidr::from));
    let ours = [AddressPlan::new(&settings.cluster_id).whole(), settings.gateway_ipv4_pool];
    let pods =
        caches.nodes.iter().flat_map(|(_, node)| node.pod_ranges.iter()).chain(settings.pod_cidrs.iter().copied());
    pods.chain(cluster.service_ranges.iter()).chain(nodes).chain(ours).collect()
}

impl<'a> Context<'a> {
    /// The gateways that have an index, by name. There is at least one.
    pub(super) fn gateways(&self) -> Result<Vec<&'a Member>, Problem> {
        let members = self.cluster.fabric.iter().flat_map(|fabric| &fabric.nodes);
        let gateways =
            Vec::from_iter(members.filter(|node| node.index.and_then(Role::of_index) == Some(Role::Gateway)));
        if !gateways.is_empty() {
            Ok(gateways)
        } else if self.inputs.caches.nodes.iter().any(|(_, node)| role(node) == Some(Role::Gateway)) {
            Err(Problem::waiting("the gateway node is being given its index"))
        } else {
            Err(Problem::new(Reason::NotEnforced, format!("there is no gateway: label a node {ROLE_LABEL}=gateway")))
        }
    }
}

/// What the far side dials: `configured`, or else the gateway itself.
pub fn endpoint(configured: Option<&String>, gateway: &Member, port: u16) -> Option<String> {
    configured.cloned().or_else(|| Some(SocketAddr::new(*gateway.addresses.first()?, port).to_string()))
}
