//! What Postern reads of Kubernetes' Services.

use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use postern_policy::Protocol;
use postern_policy::gateway::ServicePort;

/// With the value `true`, this label lets the tenant's VPN peers reach a Service.
pub const EXPOSE_LABEL: &str = "postern.dev/expose";

pub fn is_exposed(service: &Service) -> bool {
    service.labels().get(EXPOSE_LABEL).is_some_and(|value| value == "true")
}

/// Each port on each ClusterIP. A headless Service has none.
pub fn service_ports(service: &Service) -> Vec<ServicePort> {
    let Some(spec) = &service.spec else { return Vec::new() };
    let addresses =
        spec.cluster_ips.iter().flatten().chain(spec.cluster_ip.iter().filter(|_| spec.cluster_ips.is_none()));
    let pairs = addresses.flat_map(|address| spec.ports.iter().flatten().map(move |port| (address, port)));
    let ports = pairs.filter_map(|(address, port)| {
        let protocol = port.protocol.as_deref().unwrap_or("TCP");
        Some(ServicePort {
            name: service.name_any(),
            address: address.parse().ok()?,
            protocol: Protocol::ALL.into_iter().find(|known| known.to_string() == protocol)?,
            port: u16::try_from(port.port).ok().filter(|&port| port > 0)?,
        })
    });
    ports.collect()
}
