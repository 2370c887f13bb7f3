//! Carries what the nodes have recorded into each tenant's FlowLog, and into Events on the pods that were refused.
//!
//! The controller's loop only says what is at each address. All writes are made by a task of their own, so no amount of
//! recording holds up a Plan.

mod events;
mod writer;

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use postern_compiler::{AddressBook, Caches};
use postern_crds::internal::{FlowReport, NodeFlows};
use postern_policy::Cluster;
use postern_runtime::{Change, Key, watch};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use self::writer::Writer;
use crate::metrics::Metrics;

/// Reports that arrive within this time of the last are taken in together.
const BATCH_INTERVAL: Duration = Duration::from_millis(500);

/// One FlowReport.
struct Report {
    node: String,
    uid: String,
    flows: NodeFlows,
}

pub struct FlowLogs {
    changes: BoxStream<'static, Change<Report>>,
    arrived: Vec<Report>,
    /// The UID of each node's report that has arrived and is not yet deleted. A new list shows it again.
    seen: BTreeMap<String, String>,
    next_batch: Instant,
    /// Each node has one report at most, which bounds what waits here.
    batches: UnboundedSender<Vec<Report>>,
    _writer: JoinSet<()>,
}

impl FlowLogs {
    /// `identity` names this replica in Events.
    pub fn new(client: &Client, identity: &str, metrics: &Metrics) -> Self {
        let (batches, receiver) = mpsc::unbounded_channel();
        let mut writer = JoinSet::new();
        writer.spawn(Writer::new(client, identity, metrics).run(receiver));
        Self {
            changes: watch(Api::all(client.clone()), Config::default().page_size(20), read).boxed(),
            arrived: Vec::new(),
            seen: BTreeMap::new(),
            next_batch: Instant::now(),
            batches,
            _writer: writer,
        }
    }

    /// Waits until [`Self::advance`] has work. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        loop {
            tokio::select! {
                Some(change) = self.changes.next() => self.observe(change),
                () = sleep_until(self.next_batch), if !self.arrived.is_empty() => return,
            }
        }
    }

    /// Hands the reports that have arrived to the writer.
    pub fn advance(&mut self, caches: &Caches, cluster: &Cluster) {
        let now = Instant::now();
        if self.arrived.is_empty() || now < self.next_batch {
            return;
        }
        self.next_batch = now + BATCH_INTERVAL;
        let mut batch = std::mem::take(&mut self.arrived);
        let all = batch.iter().flat_map(|report| report.flows.values()).flat_map(|tenant| &tenant.log.flows);
        let book = AddressBook::of(all, caches, cluster);
        for (namespace, tenant) in batch.iter_mut().flat_map(|report| &mut report.flows) {
            let refused = tenant.refusals.iter_mut().map(|refusal| &mut refusal.flow);
            for flow in tenant.log.flows.iter_mut().chain(refused) {
                book.annotate(namespace, flow);
            }
        }
        // The writer ends only when this is dropped.
        self.batches.send(batch).ok();
    }

    fn observe(&mut self, change: Change<Report>) {
        let present: Vec<(Key, Report)> = match change {
            Change::Replace(all) => all,
            Change::Upsert(key, report) => vec![(key, report)],
            Change::Remove(key, _) => return drop(self.seen.remove(&key.name)),
        };
        for (key, report) in present {
            if self.seen.insert(key.name, report.uid.clone()).as_ref() != Some(&report.uid) {
                self.arrived.push(report);
            }
        }
    }
}

/// One that cannot be read is deleted like any other, or its node could never send the next.
fn read(report: FlowReport) -> Report {
    let node = report.name_any();
    let flows = serde_json::from_str(&report.spec.content).unwrap_or_else(|error| {
        tracing::warn!(node, %error, "a FlowReport cannot be read");
        NodeFlows::new()
    });
    Report { node, uid: report.uid().unwrap_or_default(), flows }
}
