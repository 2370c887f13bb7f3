//! Where a node sends a connection to one of a Service's addresses: a ClusterIP, a load balancer's, one of its
//! `externalIPs`, or a node port.

use std::collections::BTreeSet;
use std::net::IpAddr;

use k8s_openapi::api::core::v1::{Node, Service, ServicePort};
use k8s_openapi::api::discovery::v1::{Endpoint, EndpointSlice};
use kube::ResourceExt;
use postern_crds::service::{SERVICE_NAME_LABEL, external_ips, load_balancer_ips, service_ports};
use postern_policy::{DNS_PORT, Protocol};

use crate::inventory::{Inventory, in_namespace};

#[derive(Clone, Copy)]
pub struct Dialled {
    pub address: IpAddr,
    pub protocol: Protocol,
    pub port: u16,
}

/// The endpoints that the connection may be delivered to, and `None` if it may also leave its node as it was dialled.
/// `caller_node` is that node, if it is known.
pub fn behind(
    inventory: &Inventory,
    dialled: Dialled,
    caller_node: Option<&str>,
    notes: &mut Vec<String>,
) -> Vec<Option<(IpAddr, u16)>> {
    let Dialled { address, protocol, port } = dialled;
    let is_cluster_ip = |service: &Service| service_ports(service).iter().any(|it| it.address == address);
    let has_address = |it: &Service| {
        is_cluster_ip(it) || external_ips(it).contains(&address) || load_balancer_ips(it).contains(&address)
    };
    let mut with_address = inventory.services.iter().filter(|service| has_address(service));
    let by_address = with_address.find_map(|it| Some((it, port_of(it, dialled, |port| Some(port.port))?)));
    let ends =
        by_address.map(|(service, front)| ready_endpoints(inventory, service, front, address)).unwrap_or_default();
    let is_dns = port == DNS_PORT && inventory.cluster.resolvers.contains(&address);
    let is_in_range =
        inventory.cluster.service_ranges.contains(address) || inventory.services.iter().any(is_cluster_ip);
    if ends.is_empty() && !is_dns && is_in_range {
        notes.push(format!(
            "{address} is a ClusterIP with no known endpoint for {protocol} port {port}, and rules are matched against \
             the endpoint: name one with --delivered-to"
        ));
    }
    if by_address.is_some() {
        return ends.into_iter().map(Some).collect();
    }

    // Only the node that has the address translates a node port. Any other sends the connection on.
    let Some(node) = inventory.nodes.iter().find(|node| node_addresses(node).any(|it| it == address)) else {
        return Vec::new();
    };
    let by_port = inventory.services.iter().find_map(|it| Some((it, port_of(it, dialled, |port| port.node_port)?)));
    if caller_node.is_some_and(|own| own != node.name_any()) {
        return Vec::new();
    }
    let Some((service, front)) = by_port else {
        return Vec::new();
    };
    notes.extend(
        caller_node
            .is_none()
            .then(|| format!("only for a caller on {} is this node port translated first", node.name_any())),
    );
    let ends = ready_endpoints(inventory, service, front, address).into_iter().map(Some);
    ends.chain(caller_node.is_none().then_some(None)).collect()
}

/// The addresses outside the Service range that rules are matched against although they are translated. Without the
/// cluster's Roster they are worked out from the objects.
pub fn trusted_addresses(inventory: &Inventory) -> BTreeSet<IpAddr> {
    let mut trusted = BTreeSet::from_iter(inventory.nodes.iter().flat_map(node_addresses));
    trusted.extend(&inventory.addresses.as_ref().unwrap_or(&inventory.preview().addresses).services);
    trusted
}

pub fn is_external_ip(inventory: &Inventory, address: IpAddr) -> bool {
    inventory.services.iter().any(|service| external_ips(service).contains(&address))
}

/// What the name of a Service without a ClusterIP resolves to.
pub fn headless_addresses(inventory: &Inventory, service: &Service) -> Vec<IpAddr> {
    BTreeSet::from_iter(slices_of(inventory, service).flat_map(ready_addresses)).into_iter().collect()
}

fn node_addresses(node: &Node) -> impl Iterator<Item = IpAddr> {
    node.status.iter().flat_map(|status| status.addresses.iter().flatten()).filter_map(|it| it.address.parse().ok())
}

/// The port of a Service whose `number` is the one that was dialled.
fn port_of(service: &Service, dialled: Dialled, number: fn(&ServicePort) -> Option<i32>) -> Option<&ServicePort> {
    let mut ports = service.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
    ports.find(|it| {
        number(it) == Some(dialled.port.into())
            && it.protocol.as_deref().unwrap_or("TCP") == dialled.protocol.to_string()
    })
}

fn slices_of<'a>(inventory: &'a Inventory, service: &'a Service) -> impl Iterator<Item = &'a EndpointSlice> {
    let slices = in_namespace(&inventory.endpoints, service.metadata.namespace.as_deref().unwrap_or_default());
    slices.filter(|slice| slice.labels().get(SERVICE_NAME_LABEL) == service.metadata.name.as_ref())
}

fn ready_addresses(slice: &EndpointSlice) -> impl Iterator<Item = IpAddr> {
    let is_ready = |it: &&Endpoint| it.conditions.as_ref().is_none_or(|it| it.ready != Some(false));
    slice.endpoints.iter().flatten().filter(is_ready).filter_map(|it| it.addresses.first()?.parse().ok())
}

/// Those of the family of `dialled`.
fn ready_endpoints(
    inventory: &Inventory,
    service: &Service,
    front: &ServicePort,
    dialled: IpAddr,
) -> Vec<(IpAddr, u16)> {
    let is_front =
        |name: &Option<String>| name.as_deref().unwrap_or_default() == front.name.as_deref().unwrap_or_default();
    let mut ends = BTreeSet::new();
    for slice in slices_of(inventory, service) {
        let back =
            slice.ports.iter().flatten().find(|it| is_front(&it.name)).and_then(|it| u16::try_from(it.port?).ok());
        let Some(back) = back else { continue };
        ends.extend(ready_addresses(slice).filter(|it| it.is_ipv4() == dialled.is_ipv4()).map(|it| (it, back)));
    }
    ends.into_iter().collect()
}
