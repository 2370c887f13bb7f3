//! Lifts the start-up taint from a node once that node enforces.

use std::collections::BTreeSet;
use std::time::Duration;

use k8s_openapi::api::core::v1::Node;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use postern_compiler::Caches;
use serde_json::json;
use tokio::task::JoinSet;

use crate::status::Fleet;

pub struct Taints {
    api: Api<Node>,
    key: String,
    lifting: BTreeSet<String>,
    writes: JoinSet<String>,
}

impl Taints {
    pub fn new(client: &Client, key: &str) -> Self {
        Self { api: Api::all(client.clone()), key: key.to_owned(), lifting: BTreeSet::new(), writes: JoinSet::new() }
    }

    pub fn lift(&mut self, fleet: &Fleet, caches: &Caches) {
        for node in fleet.0.iter().filter(|node| node.health.enforces()) {
            if caches.nodes.named(&node.name).is_some_and(|view| view.startup_taint)
                && self.lifting.insert(node.name.clone())
            {
                self.writes.spawn(lift(self.api.clone(), node.name.clone(), self.key.clone()));
            }
        }
    }

    /// Waits for an attempt to end, after which the node needs another look. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        let Some(Ok(node)) = self.writes.join_next().await else { return std::future::pending().await };
        self.lifting.remove(&node);
    }
}

async fn lift(api: Api<Node>, name: String, key: String) -> String {
    let lifted = async {
        let node = api.get(&name).await?;
        let mut taints = node.spec.and_then(|spec| spec.taints).unwrap_or_default();
        if taints.extract_if(.., |taint| taint.key == key).count() > 0 {
            // The list is replaced whole, so the write names the version that it was read from.
            let patch =
                json!({"metadata": {"resourceVersion": node.metadata.resource_version}, "spec": {"taints": taints}});
            api.patch_metadata(&name, &PatchParams::default(), &Patch::Merge(patch)).await?;
            tracing::info!(node = name, "lifted the start-up taint");
        }
        Ok::<(), kube::Error>(())
    };
    if let Err(error) = lifted.await {
        tracing::warn!(node = name, %error, "lifting the start-up taint failed");
    }
    // Time for the watch to show the write, or for a fault to pass.
    tokio::time::sleep(Duration::from_millis(500)).await;
    name
}
