//! The kinds that the operator watches, and what it keeps of each.

use std::net::IpAddr;
use std::ops::Deref;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Node, Pod, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use k8s_openapi::api::networking::v1::ServiceCIDR;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::internal::{NodeReport, NodeReportSpec};
use postern_crds::{ForwardingPolicy, ROLE_LABEL, Tenant, TenantEgressRule, WireGuardPeer, service};
use postern_policy::Cidr;
use postern_policy::gateway::ServicePort;
use postern_runtime::{Cache, Change, Key, NodeView, PodView, watch};

use crate::objects::{Header, Kind, ObjectId, UserObject};
use crate::settings::Settings;

/// Declares each watched kind once: its cache, its event and its watch.
macro_rules! watched {
    ($settings:ident; $($field:ident, $variant:ident: $kind:ty => $view:ty, $keep:expr;)+) => {
        #[derive(Debug, Default)]
        pub struct Caches {
            $(pub $field: Cache<$view>,)+
        }

        impl Caches {
            pub fn are_synced(&self) -> bool {
                $(self.$field.is_synced())&&+
            }
        }

        pub enum Event {
            $($variant(Box<Change<$view>>),)+
        }

        pub fn watch_all(client: &Client, $settings: &Settings) -> impl Stream<Item = Event> + Unpin + use<> {
            let watches: Vec<BoxStream<'static, Event>> = vec![$(
                watch(Api::<$kind>::all(client.clone()), Config::default(), $keep)
                    .map(|change| Event::$variant(Box::new(change)))
                    .boxed(),
            )+];
            stream::select_all(watches)
        }
    };
}

watched! {
    settings;
    tenants, Tenant: Tenant => UserObject<Tenant>, |it| UserObject::new(Kind::Tenant, it);
    rules, Rule: TenantEgressRule => UserObject<TenantEgressRule>, |it| UserObject::new(Kind::EgressRule, it);
    policies, Policy: ForwardingPolicy => UserObject<ForwardingPolicy>, |it| UserObject::new(Kind::Policy, it);
    peers, Peer: WireGuardPeer => UserObject<WireGuardPeer>, |it| UserObject::new(Kind::Peer, it);
    bridges, Bridge: NetworkBridge => UserObject<NetworkBridge>, |it| UserObject::new(Kind::Bridge, it);
    grants, Grant: FederationGrant => UserObject<FederationGrant>, |it| UserObject::new(Kind::Grant, it);
    pods, Pod: Pod => PodView, PodView::from;
    nodes, Node: Node => ClusterNode, ClusterNode::reader(settings);
    reports, Report: NodeReport => NodeReportSpec, |report| report.spec;
    services, Service: Service => ServiceView, ServiceView::from;
    endpoints, Endpoints: EndpointSlice => EndpointsView, EndpointsView::from;
    service_ranges, ServiceRange: ServiceCIDR => Vec<Cidr>, service_ranges;
}

impl Caches {
    /// Every user's object.
    pub fn headers(&self) -> impl Iterator<Item = &Header> {
        fn of<K>(cache: &Cache<UserObject<K>>) -> impl Iterator<Item = &Header> {
            cache.iter().map(|(_, entry)| &entry.header)
        }
        let Self { tenants, rules, policies, peers, bridges, grants, .. } = self;
        of(tenants).chain(of(rules)).chain(of(policies)).chain(of(peers)).chain(of(bridges)).chain(of(grants))
    }

    pub fn header(&self, id: &ObjectId) -> Option<&Header> {
        match id.kind {
            Kind::Tenant => self.tenants.get(&id.key).map(|entry| &entry.header),
            Kind::EgressRule => self.rules.get(&id.key).map(|entry| &entry.header),
            Kind::Policy => self.policies.get(&id.key).map(|entry| &entry.header),
            Kind::Peer => self.peers.get(&id.key).map(|entry| &entry.header),
            Kind::Bridge => self.bridges.get(&id.key).map(|entry| &entry.header),
            Kind::Grant => self.grants.get(&id.key).map(|entry| &entry.header),
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct ClusterNode {
    pub view: NodeView,
    /// Why no daemon runs there. Such a node has no role, and concerns only the tenants that have a pod on it.
    pub left_out: Option<String>,
}

impl ClusterNode {
    fn reader(settings: &Settings) -> impl Fn(Node) -> Self + use<> {
        let (coverage, startup_taint) = (settings.coverage(), settings.startup_taint.clone());
        move |node| {
            let mut taints = node.spec.iter().flat_map(|spec| spec.taints.iter().flatten());
            let is_tainted = taints.any(|taint| taint.key == startup_taint);
            let mut view = NodeView { startup_taint: is_tainted, ..NodeView::from(node) };
            let left_out = coverage.why_left_out(&view.labels);
            if left_out.is_some() {
                view.labels.remove(ROLE_LABEL);
            }
            Self { view, left_out }
        }
    }
}

impl Deref for ClusterNode {
    type Target = NodeView;

    fn deref(&self) -> &NodeView {
        &self.view
    }
}

#[derive(Debug, PartialEq)]
pub struct ServiceView {
    pub ports: Vec<ServicePort>,
    pub exposed: bool,
    pub created: Timestamp,
    pub external_ips: Vec<IpAddr>,
    pub load_balancer_ips: Vec<IpAddr>,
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
        let is_exempt = || settings.all_exempt_namespaces().any(|namespace| namespace == key.namespace);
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
}

impl From<EndpointSlice> for EndpointsView {
    fn from(slice: EndpointSlice) -> Self {
        let service = slice.labels().get(service::SERVICE_NAME_LABEL).cloned().unwrap_or_default();
        Self { service, addresses: service::endpoint_addresses(&slice) }
    }
}

fn service_ranges(range: ServiceCIDR) -> Vec<Cidr> {
    range.spec.and_then(|spec| spec.cidrs).iter().flatten().filter_map(|text| text.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn a_load_balancer_on_a_resolvers_address_is_a_resolver_only_in_an_exempt_namespace() {
        let settings =
            Settings::parse_from(["", "--identity=a", "--extra-resolver=192.0.2.53", "--exempt-namespace=dns"]);
        let service = ServiceView {
            ports: Vec::new(),
            exposed: false,
            created: Timestamp::UNIX_EPOCH,
            external_ips: Vec::new(),
            load_balancer_ips: vec![[192, 0, 2, 53].into()],
        };
        let counts = ["acme", "dns", "kube-system"].map(|it| service.is_resolver(&Key::new(it, "lb"), &settings));
        assert_eq!(counts, [false, true, true]);
    }
}
