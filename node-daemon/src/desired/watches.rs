//! What a daemon watches: Plans, Rosters, its own Node and its own Pods, and namespaces and Services once it needs them.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use futures::{Stream, StreamExt, stream};
use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Namespace, Node, Pod, SecurityContext, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use postern_crds::internal::{Plan, Roster};
use postern_policy::rules::Labels;
use postern_runtime::{Change, NodeView, PodView, version, watch};
use tokio::sync::Notify;

use super::documents::Piece;
use super::services::{ApiEndpoints, ApiService};
use super::workload::workload;
use crate::rules::applied::PodMetadata;

/// With the value `off` it lifts everything on the node.
pub const ENFORCEMENT_ANNOTATION: &str = "postern.dev/enforcement";

pub enum Event {
    Plan(Change<Piece>),
    Roster(Change<Piece>),
    Node(Change<ApiNode>),
    Pod(Change<ApiPod>),
    Namespace(Change<Labels>),
    Service(Change<ApiService>),
    Endpoints(Change<ApiEndpoints>),
    /// The UIDs of all pods that this node had at that time or later.
    PodsListed(Instant, BTreeSet<String>),
    /// No daemon of release 0.2.0 is left in the cluster.
    AllUpgraded,
}

#[derive(Debug, PartialEq)]
pub struct ApiNode {
    pub view: NodeView,
    pub is_switched_off: bool,
}

impl From<Node> for ApiNode {
    fn from(node: Node) -> Self {
        let value = node.annotations().get(ENFORCEMENT_ANNOTATION);
        Self { is_switched_off: value.is_some_and(|it| it.trim().eq_ignore_ascii_case("off")), view: node.into() }
    }
}

#[derive(Debug, PartialEq)]
pub struct ApiPod {
    view: PodView,
    pub metadata: Arc<PodMetadata>,
    /// Whether the kubelet alone chose its DNS servers.
    pub has_kubelet_dns: bool,
    /// The same for its search domains.
    pub has_kubelet_search_path: bool,
    /// Whether a container of it may change its links, and so get round rules inside it.
    pub can_change_network: bool,
    /// When its grace period ends, if it is being deleted.
    pub stops_by: Option<Timestamp>,
}

impl From<Pod> for ApiPod {
    fn from(pod: Pod) -> Self {
        let own = pod.spec.as_ref().and_then(|spec| spec.dns_config.clone()).unwrap_or_default();
        let labels = pod.labels().clone().into();
        Self {
            metadata: Arc::new(PodMetadata { uid: pod.uid().unwrap_or_default(), workload: workload(&pod), labels }),
            has_kubelet_dns: own.nameservers.is_none_or(|servers| servers.is_empty()),
            has_kubelet_search_path: own.searches.is_none_or(|domains| domains.is_empty()),
            can_change_network: can_change_network(&pod),
            stops_by: pod.metadata.deletion_timestamp.as_ref().map(|time| time.0),
            view: pod.into(),
        }
    }
}

fn can_change_network(pod: &Pod) -> bool {
    let Some(spec) = &pod.spec else { return false };
    let contexts = (spec.containers.iter().chain(spec.init_containers.iter().flatten()).map(|it| &it.security_context))
        .chain(spec.ephemeral_containers.iter().flatten().map(|it| &it.security_context));
    let mut added =
        contexts.flatten().filter_map(|it: &SecurityContext| it.capabilities.as_ref()?.add.as_ref()).flatten();
    added.any(|name| ["ALL", "NET_ADMIN", "SYS_ADMIN"].contains(&name.to_uppercase().trim_start_matches("CAP_")))
}

impl Deref for ApiPod {
    type Target = PodView;

    fn deref(&self) -> &PodView {
        &self.view
    }
}

pub fn watch_all(client: &Client, node: &str) -> impl Stream<Item = Event> + Unpin + use<> {
    // Small pages bound the memory that a list takes.
    let all = || Config::default().page_size(200);
    let own = |field: &str| all().fields(&format!("{field}={node}"));
    stream::select_all([
        watch(Api::<Plan>::all(client.clone()), all(), |plan| (version(&plan), plan.spec.document))
            .map(Event::Plan)
            .boxed(),
        watch(Api::<Roster>::all(client.clone()), all(), |it| (version(&it), it.spec.document))
            .map(Event::Roster)
            .boxed(),
        watch(Api::<Node>::all(client.clone()), own("metadata.name"), ApiNode::from).map(Event::Node).boxed(),
        watch(Api::<Pod>::all(client.clone()), own("spec.nodeName"), ApiPod::from).map(Event::Pod).boxed(),
    ])
}

/// Begins once `wanted` is notified. Most clusters have no policy that needs it, and every node would hold all namespaces.
pub(super) fn watch_namespaces(client: Client, wanted: Arc<Notify>) -> impl Stream<Item = Event> {
    let labels = |it: Namespace| Labels::of_namespace(&it.name_any(), it.metadata.labels.unwrap_or_default());
    let begun = stream::once(async move {
        wanted.notified().await;
        watch(Api::all(client), Config::default().page_size(200), labels)
    });
    begun.flatten().map(Event::Namespace)
}

/// Begins once `wanted` is notified.
pub(super) fn watch_services(client: Client, wanted: Arc<Notify>) -> impl Stream<Item = Event> {
    let begun = stream::once(async move {
        wanted.notified().await;
        let all = || Config::default().page_size(200);
        let services = watch(Api::<Service>::all(client.clone()), all(), ApiService::from).map(Event::Service);
        // No address leads to a headless Service's endpoints.
        let with_frontends = all().labels("!service.kubernetes.io/headless");
        stream::select(
            services,
            watch(Api::<EndpointSlice>::all(client), with_frontends, ApiEndpoints::from).map(Event::Endpoints),
        )
    });
    begun.flatten()
}
