//! What the daemon asks the API only now and then. Each answer arrives as an [`Event`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use postern_crds::v1alpha1::NodeReport;
use tokio::sync::Notify;
use tokio::sync::mpsc::{self, Sender};

use super::Event;
use super::watches::{watch_namespaces, watch_services};
use crate::report::RELEASE_LABEL;

/// However often the daemon asks, the API server is asked no more often than this.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub enum Query {
    /// Which pods does this node have right now? A watch cannot tell whether it is behind.
    Pods,
    /// Is a daemon of release 0.2.0 left?
    OldDaemons,
}

pub struct Queries {
    sender: Sender<Query>,
    wants_namespaces: Arc<Notify>,
    wants_services: Arc<Notify>,
}

impl Queries {
    pub fn open(client: &Client, node: &str) -> (Self, impl Stream<Item = Event> + Unpin + use<>) {
        let (sender, receiver) = mpsc::channel(2);
        let state = (receiver, client.clone(), node.to_owned(), Instant::now());
        let answers = stream::unfold(state, async |(mut receiver, client, node, mut not_before)| {
            loop {
                let query = receiver.recv().await?;
                tokio::time::sleep_until(not_before.into()).await;
                not_before = Instant::now() + PAUSE;
                match answer(query, &client, &node).await {
                    Ok(Some(event)) => return Some((event, (receiver, client, node, not_before))),
                    Ok(None) => {}
                    Err(error) => tracing::warn!(?query, %error, "asking the API server failed"),
                }
            }
        });
        let (wants_namespaces, wants_services) = Default::default();
        let namespaces = watch_namespaces(client.clone(), Arc::clone(&wants_namespaces));
        let services = watch_services(client.clone(), Arc::clone(&wants_services));
        (
            Self { sender, wants_namespaces, wants_services },
            stream::select_all([answers.boxed(), namespaces.boxed(), services.boxed()]),
        )
    }

    /// The query may be dropped or fail, so the caller asks again for as long as it needs the answer.
    pub fn ask(&self, query: Query) {
        self.sender.try_send(query).ok();
    }

    /// Starts the watch of namespaces, which then lasts as long as the daemon.
    pub fn watch_namespaces(&self) {
        self.wants_namespaces.notify_one();
    }

    /// The same for Services and their endpoints.
    pub fn watch_services(&self) {
        self.wants_services.notify_one();
    }
}

async fn answer(query: Query, client: &Client, node: &str) -> kube::Result<Option<Event>> {
    match query {
        Query::Pods => {
            let (asked_at, own) = (Instant::now(), ListParams::default().fields(&format!("spec.nodeName={node}")));
            let pods = Api::<Pod>::all(client.clone()).list_metadata(&own).await?;
            Ok(Some(Event::PodsListed(asked_at, pods.iter().filter_map(ResourceExt::uid).collect())))
        }
        Query::OldDaemons => {
            let unlabelled = ListParams::default().labels(&format!("!{RELEASE_LABEL}")).limit(1);
            let reports = Api::<NodeReport>::all(client.clone()).list_metadata(&unlabelled).await?;
            let has_more = reports.metadata.continue_.is_some_and(|token| !token.is_empty());
            Ok((reports.items.is_empty() && !has_more).then_some(Event::AllUpgraded))
        }
    }
}
