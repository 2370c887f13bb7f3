//! The cluster's Roster.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use postern_crds::internal::ClusterAddresses;
use postern_policy::{Cidr, CidrList};

use crate::inputs::Inputs;
use crate::settings::Settings;

/// How many addresses of load balancers and `externalIPs` count in one namespace. Every node holds them all.
const MAX_SERVICE_ADDRESSES: usize = 256;

/// `restricted` are the namespaces that have an allowlist, and `exempt` those that are never subjects.
pub fn content(
    inputs: &Inputs,
    settings: &Settings,
    restricted: &BTreeSet<String>,
    exempt: &BTreeSet<String>,
) -> ClusterAddresses {
    let caches = &inputs.caches;
    let dns_endpoints = inputs.dns_services.iter().flat_map(|service| {
        let slices = caches.endpoints.in_namespace(&service.namespace).map(|(_, slice)| slice);
        slices.filter(|slice| slice.service == service.name).flat_map(|slice| slice.addresses.iter().copied())
    });
    let of_nodes = caches.nodes.iter().flat_map(|(_, node)| node.pod_ranges.iter());
    // On a cloud the pods' range is that of the nodes, and holds other machines too.
    let has_a_node = |range: &Cidr| caches.nodes.iter().flat_map(|(_, it)| &it.addresses).any(|&it| range.contains(it));
    let of_the_chart = settings.pod_cidrs.iter().copied().filter(|range| !has_a_node(range));
    ClusterAddresses {
        domain: settings.cluster_domain.clone(),
        dns_endpoints: dns_endpoints.collect(),
        services: service_addresses(inputs, restricted, |namespace| exempt.contains(namespace)),
        pod_ranges: CidrList::from_iter(of_nodes.chain(of_the_chart)).aggregated(),
    }
}

/// A tenant chooses its `externalIPs`. If those of a restricted one counted, it could claim a listed address and have it
/// translated to one that is not listed.
fn service_addresses(
    inputs: &Inputs,
    restricted: &BTreeSet<String>,
    is_exempt: impl Fn(&str) -> bool,
) -> BTreeSet<IpAddr> {
    let is_subject = |namespace: &str| {
        let tenant = inputs.caches.tenants.named(namespace).map(|tenant| &tenant.object.spec);
        let mut policies = inputs.caches.policies.iter();
        restricted.contains(namespace) || policies.any(|(_, it)| it.object.restricts_any_of(namespace, tenant))
    };
    let mut by_namespace: BTreeMap<&str, Vec<IpAddr>> = BTreeMap::new();
    for key in &inputs.external_services {
        let Some(service) = inputs.caches.services.get(key) else { continue };
        let addresses = by_namespace.entry(&key.namespace).or_default();
        addresses.extend(&service.load_balancer_ips);
        let has_room = addresses.len() < MAX_SERVICE_ADDRESSES;
        if has_room && !service.external_ips.is_empty() && (is_exempt(&key.namespace) || !is_subject(&key.namespace)) {
            addresses.extend(&service.external_ips);
        }
    }
    by_namespace.into_values().flat_map(|addresses| addresses.into_iter().take(MAX_SERVICE_ADDRESSES)).collect()
}
