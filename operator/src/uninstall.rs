//! What `helm uninstall` runs first. No object may claim to be in force once the nodes have let go, so the order is:
//! stop the operator, retract every Ready, and only then have the nodes clean up.

use std::time::Duration;

use anyhow::Context;
use futures::{Stream, StreamExt};
use k8s_openapi::api::apps::v1::Deployment;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use postern_compiler::{CompiledObject, Event, Problem, Settings, Snapshot, Stale};
use postern_crds::internal::{ClusterContent, Plan, Subject};
use postern_crds::status::Reason;
use serde_json::json;
use tokio::time::timeout;

use crate::metrics::Metrics;
use crate::publish::{Draft, Progress, Publisher};
use crate::status::{Fleet, Health, Statuses};
use crate::watches::watch_all;

/// For each of the three steps. One that takes longer is reported and left, so that an uninstall never hangs.
const STEP_TIMEOUT: Duration = Duration::from_secs(40);
const MESSAGE: &str = "Postern has been uninstalled";

struct Uninstall<'a, S> {
    settings: &'a Settings,
    metrics: Metrics,
    events: S,
    snapshot: Snapshot,
    stale: Stale,
}

pub async fn run(client: &Client, settings: &Settings, identity: &str) -> anyhow::Result<()> {
    let deployments: Api<Deployment> = Api::namespaced(client.clone(), &settings.namespace);
    let none = Patch::Merge(json!({"spec": {"replicas": 0}}));
    deployments
        .patch_scale("postern-operator", &PatchParams::default(), &none)
        .await
        .context("stopping the operator")?;

    let events = watch_all(client, settings);
    let mut uninstall = Uninstall {
        settings,
        metrics: Metrics::default(),
        events,
        snapshot: Snapshot::default(),
        stale: Stale::default(),
    };
    if timeout(STEP_TIMEOUT, uninstall.await_the_operators_end()).await.is_err() {
        tracing::warn!("an operator may still be running");
    }
    if timeout(STEP_TIMEOUT, uninstall.retract(client, identity)).await.is_err() {
        tracing::warn!("some objects still say Ready, and are not in force");
    }
    let mut left = Vec::new();
    if timeout(STEP_TIMEOUT, uninstall.clean_nodes(client, &mut left)).await.is_err() {
        tracing::warn!("not every node has answered");
    }
    for node in left {
        tracing::warn!(node, "skipped: its rules stay until `postern-node cleanup` is run there");
    }
    Ok(())
}

impl<S: Stream<Item = Event> + Unpin> Uninstall<'_, S> {
    /// It can be cancelled without loss.
    async fn next_event(&mut self) {
        if let Some(event) = self.events.next().await {
            self.snapshot.apply(event, self.settings, &mut self.stale, &mut |_, _| {});
        }
    }

    /// A pod on a node that is away stays listed, and cannot write.
    async fn await_the_operators_end(&mut self) {
        loop {
            let caches = &self.snapshot.caches;
            let is_reachable = |node: &String| caches.nodes.named(node).is_some_and(|node| node.ready);
            let runs = caches.pods.in_namespace(&self.settings.namespace).any(|(_, pod)| {
                pod.component.as_deref() == Some("operator")
                    && pod.running_since.is_some()
                    && pod.node.iter().any(is_reachable)
            });
            if caches.are_synced() && !runs {
                return;
            }
            self.next_event().await;
        }
    }

    async fn retract(&mut self, client: &Client, identity: &str) {
        let mut statuses = Statuses::new(client, identity, &self.metrics).unpaced();
        let problem = Some(Problem::new(Reason::NotEnforced, MESSAGE));
        let objects = self.snapshot.caches.headers().map(|it| CompiledObject {
            problem: problem.clone(),
            status_fields: it.status.own.clone(),
            ..CompiledObject::of(it)
        });
        statuses.compiled(&Subject::Cluster, objects.collect());
        loop {
            statuses.advance(&self.snapshot.caches, std::mem::take(&mut self.stale.statuses));
            if statuses.is_idle() {
                return;
            }
            tokio::select! {
                () = statuses.changed() => {}
                () = self.next_event() => {}
            }
        }
    }

    /// Keeps `left` equal to the nodes that have not cleaned up.
    async fn clean_nodes(&mut self, client: &Client, left: &mut Vec<String>) {
        let mut plans: Publisher<Plan> = Publisher::new(client, &self.metrics);
        while !plans.is_synced() {
            plans.changed().await;
        }
        let name = Subject::Cluster.to_string();
        plans.want(name.clone(), Some(Draft::new(&ClusterContent { retired: true, ..ClusterContent::default() })));
        let mut version = None;
        loop {
            for (_, progress) in plans.advance().into_iter().filter(|(plan, _)| *plan == name) {
                version = if let Progress::Settled(settled) = progress { settled } else { version };
            }
            let mut nodes = Fleet::of(&self.snapshot.caches, &self.settings.namespace).0;
            nodes.retain(|node| !version.is_some_and(|version| node.health.has_applied(version)));
            *left = nodes.iter().map(|node| node.name.clone()).collect();
            if version.is_some() && nodes.iter().all(|node| matches!(node.health, Health::Unreachable)) {
                return;
            }
            tokio::select! {
                () = plans.changed() => {}
                () = self.next_event() => {}
            }
        }
    }
}
