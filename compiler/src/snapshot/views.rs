//! What is kept of Nodes, Pods, namespaces, Services and their endpoints. Most updates of these objects change none of it.

use std::net::IpAddr;
use std::ops::Deref;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Namespace, Node, Pod, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use k8s_openapi::api::networking::v1::ServiceCIDR;
use kube::ResourceExt;
use postern_crds::{ROLE_LABEL, service};
use postern_policy::gateway::ServicePort;
use postern_policy::private::Role;
use postern_policy::rules::Labels;
use postern_policy::{Cidr, Protocol};
use postern_runtime::{Key, NodeView, PodView};

use crate::Settings;

#[derive(Debug, Default, PartialEq)]
pub struct ClusterNode {
    pub view: NodeView,
    /// Why no daemon runs there. Such a node has no role, and concerns only the tenants that have a pod on it.
    pub left_out: Option<String>,
}

impl ClusterNode {
    pub fn new(node: Node, settings: &Settings) -> Self {
        let mut taints = node.spec.iter().flat_map(|spec| spec.taints.iter().flatten());
        let startup_taint = taints.any(|taint| taint.key == settings.startup_taint);
        let view = NodeView { startup_taint, ..NodeView::from(node) };
        Self { left_out: settings.coverage.why_left_out(&view.labels), view }
    }

    pub fn role(&self) -> Option<Role> {
        if self.left_out.is_some() {
            return None;
        }
        self.view.labels.get(ROLE_LABEL)?.parse().ok()
    }
}

impl Deref for ClusterNode {
    type Target = NodeView;

    fn deref(&self) -> &NodeView {
        &self.view
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct ClusterPod {
    pub view: PodView,
    pub labels: Labels,
}

impl From<Pod> for ClusterPod {
    fn from(pod: Pod) -> Self {
        Self { labels: pod.labels().clone().into(), view: pod.into() }
    }
}

impl Deref for ClusterPod {
    type Target = PodView;

    fn deref(&self) -> &PodView {
        &self.view
    }
}

pub fn namespace_labels(namespace: Namespace) -> Labels {
    Labels::of_namespace(&namespace.name_any(), namespace.metadata.labels.unwrap_or_default())
}

#[derive(Debug, PartialEq)]
pub struct ServiceView {
    /// Each port on each ClusterIP.
    pub ports: Vec<ServicePort>,
    /// Each port after its name, also if there is no ClusterIP.
    pub named_ports: Vec<(String, Protocol, u16)>,
    pub exposed: bool,
    pub created: Timestamp,
    pub external_ips: Vec<IpAddr>,
    /// Those of `ingress_ips` that nodes translate by themselves.
    pub load_balancer_ips: Vec<IpAddr>,
    pub ingress_ips: Vec<IpAddr>,
}

impl ServiceView {
    /// Whether the kubelet gives pods one of its addresses as their resolver, or the settings name it.
    pub fn is_cluster_dns(&self, key: &Key, settings: &Settings) -> bool {
        *key == settings.dns_service || self.cluster_ips().any(|address| settings.cluster_dns.contains(&address))
    }

    /// Whether every caller may ask it. Any tenant can claim a resolver's address among its `externalIPs`, and often
    /// for a load balancer. So the first never count, and the second only in an exempt namespace.
    pub fn is_resolver(&self, key: &Key, settings: &Settings) -> bool {
        let is_listed = |it: IpAddr| settings.resolvers.contains(&it) || settings.extra_resolvers.contains(&it);
        let is_exempt = || settings.all_exempt_namespaces().contains(&key.namespace);
        (settings.resolvers.is_empty() && self.is_cluster_dns(key, settings))
            || self.cluster_ips().any(is_listed)
            || (self.load_balancer_ips.iter().copied().any(is_listed) && is_exempt())
    }

    pub fn is_external(&self) -> bool {
        !self.external_ips.is_empty() || !self.load_balancer_ips.is_empty()
    }

    pub fn cluster_ips(&self) -> impl Iterator<Item = IpAddr> {
        self.ports.iter().map(|port| port.address)
    }
}

impl From<Service> for ServiceView {
    fn from(service: Service) -> Self {
        Self {
            ports: service::service_ports(&service),
            named_ports: service::named_ports(&service),
            ingress_ips: service::ingress_ips(&service),
            exposed: service::is_exposed(&service),
            created: service.creation_timestamp().map(|time| time.0).unwrap_or_default(),
            external_ips: service::external_ips(&service),
            load_balancer_ips: service::load_balancer_ips(&service),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct EndpointsView {
    /// The name of its Service.
    pub service: String,
    pub addresses: Vec<IpAddr>,
    /// Each after the name of the Service's port that leads to it.
    pub ports: Vec<(String, Protocol, u16)>,
}

impl From<EndpointSlice> for EndpointsView {
    fn from(slice: EndpointSlice) -> Self {
        let service = slice.labels().get(service::SERVICE_NAME_LABEL).cloned().unwrap_or_default();
        Self { service, addresses: service::endpoint_addresses(&slice), ports: service::endpoint_ports(&slice) }
    }
}

pub fn service_ranges(range: ServiceCIDR) -> Vec<Cidr> {
    range.spec.and_then(|spec| spec.cidrs).iter().flatten().filter_map(|text| text.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_balancer_on_a_resolvers_address_is_a_resolver_only_in_an_exempt_namespace() {
        let (extra_resolvers, exempt_namespaces) = (vec![[192, 0, 2, 53].into()], vec!["dns".into()]);
        let settings = Settings { extra_resolvers, exempt_namespaces, ..Settings::default() };
        let service = ServiceView {
            ports: Vec::new(),
            named_ports: Vec::new(),
            ingress_ips: Vec::new(),
            exposed: false,
            created: Timestamp::UNIX_EPOCH,
            external_ips: Vec::new(),
            load_balancer_ips: vec![[192, 0, 2, 53].into()],
        };
        let counts = ["acme", "dns", "kube-system"].map(|it| service.is_resolver(&Key::new(it, "lb"), &settings));
        assert_eq!(counts, [false, true, true]);
    }
}
