//! What a daemon watches: Plans, Rosters, its own Node and its own Pods.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::time::Instant;

use futures::{Stream, StreamExt, stream};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use postern_crds::internal::{Plan, Roster};
use postern_runtime::{Change, NodeView, PodView, version, watch};

use crate::desired::documents::Piece;

/// With the value `off` it lifts everything on the node.
pub const ENFORCEMENT_ANNOTATION: &str = "postern.dev/enforcement";

pub enum Event {
    Plan(Change<Piece>),
    Roster(Change<Piece>),
    Node(Change<ApiNode>),
    Pod(Change<ApiPod>),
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
    /// Whether the kubelet alone chose its DNS servers.
    pub has_kubelet_dns: bool,
    /// The same for its search domains.
    pub has_kubelet_search_path: bool,
}

impl From<Pod> for ApiPod {
    fn from(pod: Pod) -> Self {
        let own = pod.spec.as_ref().and_then(|spec| spec.dns_config.clone()).unwrap_or_default();
        Self {
            has_kubelet_dns: own.nameservers.is_none_or(|servers| servers.is_empty()),
            has_kubelet_search_path: own.searches.is_none_or(|domains| domains.is_empty()),
            view: pod.into(),
        }
    }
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
