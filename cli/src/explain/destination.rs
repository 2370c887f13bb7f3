//! Where a connection really goes: from a name to its addresses, and from a ClusterIP to its endpoints.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use postern_crds::service::service_ports;
use postern_policy::{Cluster, Connection, Endpoint, HostName, Protocol};

use super::question::Question;
use crate::inventory::{Inventory, in_namespace, named, pod};

const SERVICE_LABEL: &str = "kubernetes.io/service-name";

pub fn may_be_service(question: &Question, cluster: &Cluster) -> bool {
    let to = &question.to.0;
    let mut addresses = to.address.into_iter().chain(question.resolved.iter().map(|it| it.address));
    to.names.iter().any(|name| service_called(name).is_some())
        || addresses.any(|address| cluster.service_ranges.is_empty() || cluster.service_ranges.contains(address))
}

/// Every way that the connection can go. There is at least one.
pub fn connections(
    question: &Question,
    inventory: &Inventory,
    tenant: Option<&str>,
    notes: &mut Vec<String>,
) -> Result<Vec<Connection>> {
    let (to, protocol) = (&question.to.0, question.protocol.0);
    ensure!(protocol.is_some() || to.port.is_none(), "ICMP has no ports: leave the port out of {to}");
    ensure!(
        protocol.is_none() || to.port.is_some(),
        "give {to} a port (an IPv6 address then goes in [ ]), or ask about icmp"
    );
    let endpoint = |address: Option<IpAddr>, port| {
        let looked_up = question.resolved.iter().filter(|it| Some(it.address) == address);
        Endpoint { address, port, names: looked_up.map(|it| it.name.clone()).collect() }
    };
    let mut connections = Vec::new();
    for address in dialled_addresses(question, inventory) {
        let mut dialled = endpoint(address, to.port);
        dialled.names.splice(..0, to.names.iter().cloned());
        let mut ends = match (&question.delivered_to, address.zip(protocol.zip(to.port))) {
            (Some(given), _) => {
                ensure!(given.0.address.is_some(), "a connection is delivered to an address, not to a name");
                vec![endpoint(given.0.address, given.0.port.or(to.port))]
            }
            (None, Some((address, (protocol, port)))) => {
                let behind = behind_service(inventory, address, protocol, port, notes);
                behind.into_iter().map(|(address, port)| endpoint(Some(address), Some(port))).collect()
            }
            (None, None) => {
                notes.extend(to.names.first().filter(|_| address.is_none()).and_then(service_called).map(
                    |(name, namespace)| {
                        format!(
                            "no ClusterIP is known for the Service {namespace}/{name}: name an endpoint with \
                         --delivered-to, and add --within-tenant if it is one of the tenant's own pods"
                        )
                    },
                ));
                Vec::new()
            }
        };
        if ends.is_empty() {
            ends.push(dialled.clone());
        }
        connections.extend(ends.into_iter().map(|delivered| {
            let mut own = tenant.into_iter().flat_map(|it| in_namespace(&inventory.pods, it)).flat_map(pod::addresses);
            let within_tenant = question.within_tenant || own.any(|address| Some(address) == delivered.address);
            Connection { protocol, dialled: dialled.clone(), delivered, within_tenant }
        }));
    }
    Ok(connections)
}

/// A name is never looked up from here: the caller's resolver may give another answer than this machine's.
fn dialled_addresses(question: &Question, inventory: &Inventory) -> Vec<Option<IpAddr>> {
    let Some(name) = question.to.0.names.first() else { return vec![question.to.0.address] };
    let mut addresses: Vec<_> = question.resolved.iter().filter(|it| it.name == *name).map(|it| it.address).collect();
    if addresses.is_empty() {
        let service = service_called(name).and_then(|(name, namespace)| named(&inventory.services, &namespace, &name));
        addresses.extend(service.into_iter().flat_map(service_ports).map(|port| port.address));
        addresses.dedup();
    }
    if addresses.is_empty() { vec![None] } else { addresses.into_iter().map(Some).collect() }
}

/// The Service and the namespace of `SERVICE.NAMESPACE.svc`, under any cluster domain.
fn service_called(name: &HostName) -> Option<(String, String)> {
    match name.to_string().split('.').collect::<Vec<_>>()[..] {
        [service, namespace, "svc", ..] => Some((service.into(), namespace.into())),
        _ => None,
    }
}

fn behind_service(
    inventory: &Inventory,
    address: IpAddr,
    protocol: Protocol,
    port: u16,
    notes: &mut Vec<String>,
) -> Vec<(IpAddr, u16)> {
    let service = inventory.services.iter().find(|it| service_ports(it).iter().any(|port| port.address == address));
    let ends = service.map(|it| ready_endpoints(inventory, it, address.is_ipv4(), protocol, port)).unwrap_or_default();
    let is_dns = port == postern_policy::DNS_PORT && inventory.cluster.resolvers.contains(&address);
    if ends.is_empty() && !is_dns && (service.is_some() || inventory.cluster.service_ranges.contains(address)) {
        notes.push(format!(
            "{address} is a ClusterIP with no known endpoint for {protocol} port {port}, and rules are matched against \
             the endpoint: name one with --delivered-to"
        ));
    }
    ends
}

fn ready_endpoints(
    inventory: &Inventory,
    service: &Service,
    ipv4: bool,
    protocol: Protocol,
    port: u16,
) -> Vec<(IpAddr, u16)> {
    let mut ports = service.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
    let Some(front) =
        ports.find(|it| it.port == i32::from(port) && it.protocol.as_deref().unwrap_or("TCP") == protocol.to_string())
    else {
        return Vec::new();
    };
    let mut ends = Vec::new();
    for slice in in_namespace(&inventory.endpoints, &service.namespace().unwrap_or_default()) {
        let is_front =
            |name: &Option<String>| name.as_deref().unwrap_or_default() == front.name.as_deref().unwrap_or_default();
        let back =
            slice.ports.iter().flatten().find(|it| is_front(&it.name)).and_then(|it| u16::try_from(it.port?).ok());
        let Some(back) = back.filter(|_| slice.labels().get(SERVICE_LABEL) == service.metadata.name.as_ref()) else {
            continue;
        };
        let ready = slice
            .endpoints
            .iter()
            .flatten()
            .filter(|it| it.conditions.as_ref().is_none_or(|it| it.ready != Some(false)));
        let addresses = ready.filter_map(|endpoint| endpoint.addresses.first()?.parse::<IpAddr>().ok());
        ends.extend(addresses.filter(|address| address.is_ipv4() == ipv4).map(|address| (address, back)));
    }
    ends.sort_unstable();
    ends.dedup();
    ends
}
