//! All Services and their endpoints, which a daemon watches only if some of its rules cannot see them being translated.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::ResourceExt;
use postern_crds::service;
use postern_policy::Protocol;
use postern_policy::rules::Socket;
use postern_runtime::{Cache, Change, Key};

use crate::rules::applied::{ServiceEndpoint, Services};

/// The chart's admission policy keeps tenants from giving a slice this label.
const MANAGED_BY_KUBERNETES: (&str, &str) =
    ("endpointslice.kubernetes.io/managed-by", "endpointslice-controller.k8s.io");

#[derive(Debug, PartialEq)]
pub struct ApiService {
    /// Its ClusterIPs, `externalIPs` and load balancers.
    addresses: Vec<IpAddr>,
    external_ips: Vec<IpAddr>,
    /// Each after its name.
    ports: Vec<(String, Protocol, u16)>,
    /// By the name of their port.
    node_ports: BTreeMap<String, u16>,
}

impl From<Service> for ApiService {
    fn from(it: Service) -> Self {
        let mut addresses = Vec::from_iter(service::service_ports(&it).iter().map(|port| port.address));
        addresses.dedup();
        let external_ips = service::external_ips(&it);
        addresses.extend(external_ips.iter().copied().chain(service::load_balancer_ips(&it)));
        let listed = it.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
        let node_ports =
            listed.filter_map(|it| Some((it.name.clone().unwrap_or_default(), it.node_port?.try_into().ok()?)));
        Self { addresses, external_ips, ports: service::named_ports(&it), node_ports: node_ports.collect() }
    }
}

#[derive(Debug, PartialEq)]
pub struct ApiEndpoints {
    service: String,
    /// Each with whether it serves.
    addresses: Vec<(IpAddr, bool)>,
    ports: Vec<(String, Protocol, u16)>,
    /// That of its pods, if Kubernetes' own controller has written it.
    namespace: Option<Arc<str>>,
}

impl From<EndpointSlice> for ApiEndpoints {
    fn from(slice: EndpointSlice) -> Self {
        let addresses = slice.endpoints.iter().flatten().filter_map(|endpoint| {
            let is_serving =
                endpoint.conditions.as_ref().is_none_or(|it| it.ready != Some(false) || it.serving == Some(true));
            Some((endpoint.addresses.first()?.parse().ok()?, is_serving))
        });
        let (label, manager) = MANAGED_BY_KUBERNETES;
        Self {
            service: slice.labels().get(service::SERVICE_NAME_LABEL).cloned().unwrap_or_default(),
            addresses: addresses.collect(),
            ports: service::endpoint_ports(&slice),
            namespace: slice
                .namespace()
                .filter(|_| slice.labels().get(label).is_some_and(|it| it == manager))
                .map(Arc::from),
        }
    }
}

#[derive(Default)]
pub struct WatchedServices {
    services: Cache<ApiService>,
    slices: Cache<ApiEndpoints>,
    current: Arc<Services>,
    /// Whether `current` may be out of date.
    pub has_changed: bool,
}

impl WatchedServices {
    pub fn is_synced(&self) -> bool {
        self.services.is_synced() && self.slices.is_synced()
    }

    pub fn apply_service(&mut self, change: Change<ApiService>) {
        self.has_changed |= !self.services.apply(change).is_empty();
    }

    pub fn apply_slice(&mut self, change: Change<ApiEndpoints>) {
        self.has_changed |= !self.slices.apply(change).is_empty();
    }

    /// `node` are the addresses that have this node's node ports. The result is the same value for as long as nothing changes.
    pub fn current(&mut self, node: &[IpAddr]) -> &Arc<Services> {
        if self.is_synced()
            && std::mem::take(&mut self.has_changed)
            && let Some(next) = self.current.followed_by(self.frontends(node))
        {
            self.current = Arc::new(next);
        }
        &self.current
    }

    /// If several Services claim one frontend, it may lead to the endpoints of any.
    fn frontends(&self, node: &[IpAddr]) -> BTreeMap<Socket, Vec<ServiceEndpoint>> {
        let mut slices_of: BTreeMap<Key, Vec<&ApiEndpoints>> = BTreeMap::new();
        for (key, slice) in self.slices.iter() {
            slices_of.entry(Key::new(&key.namespace, &slice.service)).or_default().push(slice);
        }
        let mut frontends: BTreeMap<Socket, Vec<ServiceEndpoint>> = BTreeMap::new();
        for (key, service) in self.services.iter() {
            for (name, protocol, port) in &service.ports {
                let endpoints = Vec::from_iter(
                    slices_of.get(key).into_iter().flatten().flat_map(|it| it.endpoints(name, *protocol)),
                );
                let on_node =
                    service.node_ports.get(name).into_iter().flat_map(|&port| node.iter().map(move |&it| (it, port)));
                for (address, port) in service.addresses.iter().map(|&address| (address, *port)).chain(on_node) {
                    let of_its_family = endpoints.iter().filter(|it| it.socket.is_ipv4() == address.is_ipv4());
                    let own = frontends.entry((address, *protocol, port)).or_default();
                    own.extend(of_its_family.cloned());
                    // A tenant can claim any address, and not every network translates it. So it may lead to its real host.
                    if service.external_ips.contains(&address) {
                        own.push(ServiceEndpoint { socket: (address, port).into(), is_serving: true, namespace: None });
                    }
                }
            }
        }
        frontends
    }
}

impl ApiEndpoints {
    fn endpoints(&self, port_name: &str, protocol: Protocol) -> impl Iterator<Item = ServiceEndpoint> {
        let ports = self.ports.iter().filter(move |(name, own, _)| (name.as_str(), *own) == (port_name, protocol));
        ports.flat_map(move |&(.., port)| {
            self.addresses.iter().map(move |&(address, is_serving)| ServiceEndpoint {
                socket: (address, port).into(),
                is_serving,
                namespace: self.namespace.clone(),
            })
        })
    }
}
