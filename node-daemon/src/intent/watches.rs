//! What a daemon watches: Plans, Rosters, its own Node and its own Pods.

use futures::{Stream, StreamExt, stream};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::internal::{Plan, Roster};
use postern_runtime::{Change, NodeView, PodView, version, watch};

use crate::documents::Piece;

pub enum Event {
    Plan(Change<Piece>),
    Roster(Change<Piece>),
    Node(Change<NodeView>),
    Pod(Change<PodView>),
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
        watch(Api::<Node>::all(client.clone()), own("metadata.name"), NodeView::from).map(Event::Node).boxed(),
        watch(Api::<Pod>::all(client.clone()), own("spec.nodeName"), PodView::from).map(Event::Pod).boxed(),
    ])
}
