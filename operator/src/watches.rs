//! The kinds that the operator watches, and what it keeps of each.

use std::fmt::Debug;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::runtime::watcher::Config;
use kube::{Api, Client, Resource};
use postern_compiler::{
    ClusterNode, ClusterPod, EndpointsView, Event, Kind, ServiceView, Settings, UserObject, namespace_labels,
    service_ranges,
};
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::v1alpha1::{ForwardingPolicy, NodeReport, TenantEgressRule};
use postern_crds::{Tenant, WireGuardPeer};
use postern_runtime::Change;
use serde::de::DeserializeOwned;

pub fn watch_all(client: &Client, settings: &Settings) -> impl Stream<Item = Event> + Unpin + use<> {
    let settings = settings.clone();
    stream::select_all([
        watch(client, |object: Tenant| UserObject::new(Kind::Tenant, object)),
        watch(client, |object: TenantEgressRule| UserObject::new(Kind::EgressRule, object)),
        watch(client, |object: ForwardingPolicy| UserObject::new(Kind::Policy, object)),
        watch(client, |object: WireGuardPeer| UserObject::new(Kind::Peer, object)),
        watch(client, |object: NetworkBridge| UserObject::new(Kind::Bridge, object)),
        watch(client, |object: FederationGrant| UserObject::new(Kind::Grant, object)),
        watch(client, |pod: Pod| ClusterPod::from(pod)),
        watch(client, namespace_labels),
        watch(client, move |node| ClusterNode::new(node, &settings)),
        watch(client, |report: NodeReport| report.spec),
        watch(client, |service: Service| ServiceView::from(service)),
        watch(client, |slice: EndpointSlice| EndpointsView::from(slice)),
        watch(client, service_ranges),
    ])
}

fn watch<K, View>(client: &Client, keep: impl Fn(K) -> View + Send + 'static) -> BoxStream<'static, Event>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + 'static,
    View: Send + 'static,
    Event: From<Change<View>>,
{
    postern_runtime::watch(Api::all(client.clone()), Config::default(), keep).map(Event::from).boxed()
}
