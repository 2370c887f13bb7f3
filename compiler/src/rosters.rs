//! The Rosters: addresses that change by themselves, and so travel apart from the Plans.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use postern_crds::internal::{ClusterAddresses, RosterContent};
use postern_policy::{Cidr, CidrList, Cluster};

use crate::{Settings, Snapshot};

/// How many addresses of load balancers and `externalIPs` count in one namespace. Every node holds them all.
const MAX_SERVICE_ADDRESSES: usize = 256;

/// The addresses of a tenant's pods. Nodes need them only if the tenant has egress rules, may send into a bridge, or is
/// under a policy with `withinTenant`.
pub fn of_tenant(namespace: &str, snapshot: &Snapshot, is_restricted: bool) -> Option<RosterContent> {
    let has_rules = is_restricted || snapshot.caches.rules.in_namespace(namespace).next().is_some();
    if !has_rules && !snapshot.is_sender(namespace) && !snapshot.has_policy_within(namespace) {
        return None;
    }
    let pods = snapshot.caches.pods.in_namespace(namespace);
    Some(RosterContent { pods: pods.flat_map(|(_, pod)| pod.addresses.iter().copied()).collect() })
}

/// `restricted` are the namespaces whose Plans have an allowlist.
pub fn of_cluster(
    snapshot: &Snapshot,
    settings: &Settings,
    cluster: &Cluster,
    restricted: &BTreeSet<String>,
) -> ClusterAddresses {
    let caches = &snapshot.caches;
    let mut dns_endpoints = BTreeSet::new();
    for service in &snapshot.dns_services {
        let slices = caches.endpoints.in_namespace(&service.namespace).map(|(_, slice)| slice);
        dns_endpoints.extend(slices.filter(|slice| slice.service == service.name).flat_map(|slice| &slice.addresses));
    }
    let of_nodes = caches.nodes.iter().flat_map(|(_, node)| node.pod_ranges.iter());
    // On a cloud the pods' range is that of the nodes, and holds other machines too.
    let has_a_node = |range: &Cidr| caches.nodes.iter().flat_map(|(_, it)| &it.addresses).any(|&it| range.contains(it));
    let of_the_chart = settings.pod_cidrs.iter().copied().filter(|range| !has_a_node(range));
    ClusterAddresses {
        domain: settings.cluster_domain.clone(),
        dns_endpoints,
        services: service_addresses(snapshot, cluster, restricted),
        pod_ranges: CidrList::from_iter(of_nodes.chain(of_the_chart)).aggregated(),
    }
}

/// A tenant chooses its `externalIPs`. If those of a restricted one counted, it could claim a listed address and have it
/// translated to one that is not listed.
fn service_addresses(snapshot: &Snapshot, cluster: &Cluster, restricted: &BTreeSet<String>) -> BTreeSet<IpAddr> {
    let is_trusted = |namespace: &str| {
        cluster.exempt_namespaces.contains(namespace)
            || (!restricted.contains(namespace) && !snapshot.has_enforced_policy(namespace))
    };
    let mut by_namespace: BTreeMap<&str, Vec<IpAddr>> = BTreeMap::new();
    for key in &snapshot.external_services {
        let Some(service) = snapshot.caches.services.get(key) else { continue };
        let addresses = by_namespace.entry(&key.namespace).or_default();
        addresses.extend(&service.load_balancer_ips);
        let has_room = addresses.len() < MAX_SERVICE_ADDRESSES;
        if has_room && !service.external_ips.is_empty() && is_trusted(&key.namespace) {
            addresses.extend(&service.external_ips);
        }
    }
    by_namespace.into_values().flat_map(|addresses| addresses.into_iter().take(MAX_SERVICE_ADDRESSES)).collect()
}
