//! All Services and their endpoints, which a daemon watches only if some of its rules cannot see them being translated.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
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
    cluster_ips: Vec<IpAddr>,
    load_balancer_ips: Vec<IpAddr>,
    external_ips: Vec<IpAddr>,
    /// Each after its name.
    ports: Vec<(String, Protocol, u16)>,
    /// By the name of their port.
    node_ports: BTreeMap<String, u16>,
}

impl From<Service> for ApiService {
    fn from(it: Service) -> Self {
        let mut cluster_ips = Vec::from_iter(service::service_ports(&it).iter().map(|port| port.address));
        cluster_ips.dedup();
        let (external_ips, load_balancer_ips) = (service::external_ips(&it), service::load_balancer_ips(&it));
        let listed = it.spec.iter().flat_map(|spec| spec.ports.iter().flatten());
        let node_ports =
            listed.filter_map(|it| Some((it.name.clone().unwrap_or_default(), it.node_port?.try_into().ok()?)));
        Self {
            cluster_ips,
            load_balancer_ips,
            external_ips,
            ports: service::named_ports(&it),
            node_ports: node_ports.collect(),
        }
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

    /// One ClusterIP of each Service that has a UDP port, after its namespace.
    pub fn udp_frontends(&self) -> impl Iterator<Item = (&str, SocketAddr)> {
        self.services.iter().filter_map(|(key, service)| {
            let &(.., port) = service.ports.iter().find(|(_, protocol, _)| *protocol == Protocol::Udp)?;
            Some((key.namespace.as_str(), (*service.cluster_ips.first()?, port).into()))
        })
    }

    /// A tenant can claim any address among its `externalIPs`. Such a claim counts for nothing where the cluster has given the
    /// address to a Service. Elsewhere it may lead to any claimant's endpoints, or to the host that really has it.
    fn frontends(&self, node: &[IpAddr]) -> BTreeMap<Socket, Vec<ServiceEndpoint>> {
        let mut slices_of: BTreeMap<Key, Vec<&ApiEndpoints>> = BTreeMap::new();
        for (key, slice) in self.slices.iter() {
            slices_of.entry(Key::new(&key.namespace, &slice.service)).or_default().push(slice);
        }
        let [mut given, mut claimed]: [BTreeMap<Socket, Vec<ServiceEndpoint>>; 2] = Default::default();
        for (key, service) in self.services.iter() {
            for (name, protocol, port) in &service.ports {
                let endpoints = Vec::from_iter(
                    slices_of.get(key).into_iter().flatten().flat_map(|it| it.endpoints(name, *protocol)),
                );
                let on_node =
                    service.node_ports.get(name).into_iter().flat_map(|&port| node.iter().map(move |&it| (it, port)));
                let of_family = |address: IpAddr| {
                    endpoints.iter().filter(move |it| it.socket.is_ipv4() == address.is_ipv4()).cloned()
                };
                let own = service.cluster_ips.iter().chain(&service.load_balancer_ips).map(|&address| (address, *port));
                for (address, port) in own.chain(on_node) {
                    given.entry((address, *protocol, port)).or_default().extend(of_family(address));
                }
                for &address in &service.external_ips {
                    let real_host = ServiceEndpoint::new((address, *port).into());
                    let all =
                        of_family(address).chain([real_host]).map(|it| ServiceEndpoint { is_claimed: true, ..it });
                    claimed.entry((address, *protocol, *port)).or_default().extend(all);
                }
            }
        }
        claimed.append(&mut given);
        claimed
    }
}

impl ApiEndpoints {
    fn endpoints(&self, port_name: &str, protocol: Protocol) -> impl Iterator<Item = ServiceEndpoint> {
        let ports = self.ports.iter().filter(move |(name, own, _)| (name.as_str(), *own) == (port_name, protocol));
        ports.flat_map(move |&(.., port)| {
            self.addresses.iter().map(move |&(address, is_serving)| ServiceEndpoint {
                is_serving,
                namespace: self.namespace.clone(),
                ..ServiceEndpoint::new((address, port).into())
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn an_external_ip_takes_over_no_cluster_ip_and_never_stands_for_its_endpoints() {
        let (mut services, mut slices) = (Vec::new(), Vec::new());
        for (name, spec, endpoint) in [
            ("dns", json!({"clusterIP": "10.96.0.10", "ports": [{"port": 53}]}), "10.244.0.2"),
            ("claim", json!({"externalIPs": ["10.96.0.10", "192.0.2.1"], "ports": [{"port": 53}]}), "198.51.100.1"),
        ] {
            let metadata = json!({"name": name, "labels": {service::SERVICE_NAME_LABEL: name}});
            let service: Service = from_value(json!({"metadata": metadata, "spec": spec})).unwrap();
            let slice = json!({"metadata": metadata, "addressType": "IPv4", "endpoints": [{"addresses": [endpoint]}], "ports": [{"port": 53}]});
            services.push((Key::global(name), service.into()));
            slices.push((Key::global(name), from_value::<EndpointSlice>(slice).unwrap().into()));
        }
        let mut watched = WatchedServices::default();
        watched.apply_service(Change::Replace(services));
        watched.apply_slice(Change::Replace(slices));

        let (services, socket) = (watched.current(&[]), |address: &str| (address.parse().unwrap(), Protocol::Tcp, 53));
        let endpoints = |address| {
            Vec::from_iter(services.endpoints(socket(address)).unwrap().iter().map(|it| it.socket.to_string()))
        };
        assert_eq!(endpoints("10.96.0.10"), ["10.244.0.2:53"]);
        assert_eq!(endpoints("192.0.2.1"), ["198.51.100.1:53", "192.0.2.1:53"]);
        assert_eq!(services.frontends(socket("10.244.0.2")), ["10.96.0.10:53".parse().unwrap()]);
        assert_eq!(services.frontends(socket("198.51.100.1")), []);
    }
}
