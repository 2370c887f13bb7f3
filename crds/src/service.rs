//! What Postern reads of Kubernetes' Services.

use std::net::IpAddr;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::ResourceExt;
use postern_policy::Protocol;
use postern_policy::gateway::ServicePort;

/// With the value `true`, this label lets the tenant's VPN peers reach a Service.
pub const EXPOSE_LABEL: &str = "postern.dev/expose";

/// How many ports a tenant's exposed Services can have in all. A port counts once, also if it has two ClusterIPs.
pub const MAX_EXPOSED_PORTS: usize = 256;

/// The label of an EndpointSlice that names its Service.
pub const SERVICE_NAME_LABEL: &str = "kubernetes.io/service-name";

pub fn is_exposed(service: &Service) -> bool {
    service.labels().get(EXPOSE_LABEL).is_some_and(|value| value == "true")
}

/// Each port on each ClusterIP. A headless Service has none.
pub fn service_ports(service: &Service) -> Vec<ServicePort> {
    let Some(spec) = &service.spec else { return Vec::new() };
    let addresses = spec.cluster_ips.as_deref().unwrap_or(spec.cluster_ip.as_slice()).iter();
    let pairs = addresses.flat_map(|address| spec.ports.iter().flatten().map(move |port| (address, port)));
    let ports = pairs.filter_map(|(address, port)| {
        let (_, protocol, port) = named_port(&port.name, &port.protocol, port.port)?;
        Some(ServicePort { name: service.name_any(), address: address.parse().ok()?, protocol, port })
    });
    ports.collect()
}

/// How many ports these are, whatever the number of ClusterIPs.
pub fn count_ports(ports: &[ServicePort]) -> usize {
    ports.iter().filter(|port| port.address == ports[0].address).count()
}

/// The ports that peers reach, of exposed Services that are each given with their time of creation. Older Services come
/// first, and the names of those that find no room under [`MAX_EXPOSED_PORTS`] are returned too.
pub fn exposed_ports(mut services: Vec<(Timestamp, &[ServicePort])>) -> (Vec<ServicePort>, Vec<String>) {
    services.sort_by_key(|(created, ports)| (*created, ports.first().map(|port| &port.name)));
    let (mut admitted, mut left_out, mut room) = (Vec::new(), Vec::new(), MAX_EXPOSED_PORTS);
    for (_, ports) in services {
        if let Some(rest) = room.checked_sub(count_ports(ports)) {
            room = rest;
            admitted.extend_from_slice(ports);
        } else {
            left_out.push(ports[0].name.clone());
        }
    }
    admitted.sort_by(|one, other| one.name.cmp(&other.name));
    (admitted, left_out)
}

/// The addresses in `spec.externalIPs`, which whoever may write the Service chooses freely.
pub fn external_ips(service: &Service) -> Vec<IpAddr> {
    let listed = service.spec.iter().flat_map(|spec| spec.external_ips.iter().flatten());
    listed.filter_map(|address| address.parse().ok()).collect()
}

/// The addresses of its load balancer that nodes translate by themselves.
pub fn load_balancer_ips(service: &Service) -> Vec<IpAddr> {
    let balancer = service.status.as_ref().and_then(|status| status.load_balancer.as_ref());
    let ingress = balancer.into_iter().flat_map(|balancer| balancer.ingress.iter().flatten());
    ingress.filter(|it| it.ip_mode.as_deref() != Some("Proxy")).filter_map(|it| it.ip.as_ref()?.parse().ok()).collect()
}

/// Each port of a Service after its name, which is empty if it is the only one.
pub fn named_ports(service: &Service) -> Vec<(String, Protocol, u16)> {
    let ports = service.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
    ports.filter_map(|port| named_port(&port.name, &port.protocol, port.port)).collect()
}

/// The ports that a slice's endpoints listen on, each after the name of the Service's port that leads there.
pub fn endpoint_ports(slice: &EndpointSlice) -> Vec<(String, Protocol, u16)> {
    slice.ports.iter().flatten().filter_map(|port| named_port(&port.name, &port.protocol, port.port?)).collect()
}

fn named_port(name: &Option<String>, protocol: &Option<String>, port: i32) -> Option<(String, Protocol, u16)> {
    let protocol = protocol.as_deref().unwrap_or("TCP");
    let protocol = Protocol::ALL.into_iter().find(|known| known.to_string() == protocol)?;
    Some((name.clone().unwrap_or_default(), protocol, u16::try_from(port).ok().filter(|&port| port > 0)?))
}

/// All addresses of its load balancer, also those that nodes leave to it.
pub fn ingress_ips(service: &Service) -> Vec<IpAddr> {
    let balancer = service.status.as_ref().and_then(|status| status.load_balancer.as_ref());
    let ingress = balancer.into_iter().flat_map(|balancer| balancer.ingress.iter().flatten());
    ingress.filter_map(|it| it.ip.as_ref()?.parse().ok()).collect()
}

/// The addresses of all its endpoints, ready or not.
pub fn endpoint_addresses(slice: &EndpointSlice) -> Vec<IpAddr> {
    slice.endpoints.iter().flatten().filter_map(|endpoint| endpoint.addresses.first()?.parse().ok()).collect()
}
