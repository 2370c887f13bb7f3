//! Keeps this node's NodeReport equal to what the daemon knows.

use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{Patch, PatchParams};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::v1alpha1::{NodeReport, NodeReportSpec};
use postern_runtime::{Change, jittered_backoff, version, watch};
use tokio::sync::watch::Receiver;

/// On a report, the release of its daemon. Release 0.2.0 set none.
pub const RELEASE_LABEL: &str = "postern.dev/release";

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// The report goes when this Node does.
    pub node_uid: String,
    pub spec: NodeReportSpec,
}

/// Writes the newest report whenever it differs from the stored one. Reports that are overtaken are never written.
pub async fn publish(client: Client, node: String, mut reports: Receiver<Option<Report>>) {
    let api = Api::<NodeReport>::all(client);
    let own = Config::default().fields(&format!("metadata.name={node}"));
    let mut changes = pin!(watch(api.clone(), own, |report| version(&report)));
    let mut written: Option<(i64, Report)> = None;
    let mut failures = 0;
    loop {
        let report = reports.borrow_and_update().clone();
        if let Some(report) = report.filter(|report| written.as_ref().is_none_or(|(_, written)| written != report)) {
            written = None;
            match write(&api, &node, &report).await {
                Ok(version) => (written, failures) = (Some((version, report)), 0),
                Err(error) => {
                    tracing::warn!(%error, "writing the report failed");
                    failures += 1;
                    tokio::time::sleep(jittered_backoff(failures, Duration::from_millis(100), Duration::from_secs(1)))
                        .await;
                    continue;
                }
            }
        }
        tokio::select! {
            changed = reports.changed() => if changed.is_err() { return },
            Some(change) = changes.next() => {
                // Anything newer than our own write is someone else's doing.
                written.take_if(|(ours, _)| match change {
                    Change::Upsert(_, seen) | Change::Remove(_, seen) => seen > *ours,
                    Change::Replace(all) => all.first().is_none_or(|(_, seen)| seen != ours),
                });
            }
        }
    }
}

async fn write(api: &Api<NodeReport>, node: &str, report: &Report) -> anyhow::Result<i64> {
    let mut object = NodeReport::new(node, report.spec.clone());
    object.metadata.labels = Some([(RELEASE_LABEL.into(), env!("CARGO_PKG_VERSION").into())].into());
    object.metadata.owner_references = Some(vec![OwnerReference {
        api_version: "v1".into(),
        kind: "Node".into(),
        name: node.to_owned(),
        uid: report.node_uid.clone(),
        ..OwnerReference::default()
    }]);
    let (params, patch) = (PatchParams::apply("postern-node").force(), Patch::Apply(&object));
    Ok(version(&tokio::time::timeout(Duration::from_secs(10), api.patch(node, &params, &patch)).await??))
}
