//! The task that writes FlowLogs and Events, and deletes the reports that they came from.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use jiff::Timestamp;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::{Api, Client};
use postern_crds::internal::FlowReport;
use postern_crds::v1alpha1::flows::FLOW_LOG;
use postern_crds::v1alpha1::{FlowLog, FlowLogSpec};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep_until, timeout};

use super::Report;
use super::events::RefusalEvents;
use crate::errors::is_outdated;
use crate::metrics::Metrics;

const CONCURRENT_WRITES: usize = 4;
/// How long counts of known flows wait, so that those of many nodes are written together. A failed write waits as long.
const COUNTS_DELAY: Duration = Duration::from_secs(5);
/// A FlowLog is written this often at once, and from then on once in each interval. Each write stores the whole of it.
const BURST: u32 = 30;
const INTERVAL: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Writer {
    client: Client,
    metrics: Metrics,
    events: RefusalEvents,
    /// By namespace, what its FlowLog lacks, and when that is to be written.
    unwritten: BTreeMap<String, (FlowLogSpec, Instant)>,
    pace: Pace,
    /// The node and UID of each report that has been read.
    undeleted: Vec<(String, String)>,
}

/// By namespace, when its writes so far would have ended if each had taken an [`INTERVAL`].
#[derive(Default)]
struct Pace(BTreeMap<String, Instant>);

impl Pace {
    fn earliest(&self, namespace: &str, wanted: Instant) -> Instant {
        let backlog = self.0.get(namespace).map(|end| end.saturating_duration_since(wanted)).unwrap_or_default();
        wanted + backlog.saturating_sub(INTERVAL * (BURST - 1))
    }

    fn note_writes<'a>(&mut self, namespaces: impl Iterator<Item = &'a String>, now: Instant) {
        self.0.retain(|_, end| *end > now);
        for namespace in namespaces {
            *self.0.entry(namespace.clone()).or_insert(now) += INTERVAL;
        }
    }
}

impl Writer {
    pub fn new(client: &Client, identity: &str, metrics: &Metrics) -> Self {
        Self {
            client: client.clone(),
            metrics: metrics.clone(),
            events: RefusalEvents::new(identity),
            unwritten: BTreeMap::new(),
            pace: Pace::default(),
            undeleted: Vec::new(),
        }
    }

    /// A report is deleted after the writes that are due, so a new leader finds most of what this one had not got to. It
    /// does not wait for the others, since one tenant would then hold up its node's next report.
    pub(super) async fn run(mut self, mut batches: UnboundedReceiver<Vec<Report>>) {
        loop {
            let retry = (!self.undeleted.is_empty()).then(|| Instant::now() + COUNTS_DELAY);
            let due = self.unwritten.values().map(|(_, due)| *due).chain(retry).min();
            tokio::select! {
                batch = batches.recv() => match batch {
                    Some(batch) => self.take_in(batch),
                    None => return,
                },
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            }
            while let Ok(batch) = batches.try_recv() {
                self.take_in(batch);
            }
            self.write_logs().await;
            self.events.send(&self.client, &self.metrics, CONCURRENT_WRITES).await;
            self.delete_reports().await;
        }
    }

    fn take_in(&mut self, batch: Vec<Report>) {
        let now = Instant::now();
        for Report { node, uid, flows } in batch {
            for (namespace, tenant) in flows {
                self.events.offer(&namespace, tenant.refusals, now);
                self.add(namespace, tenant.log, if tenant.has_news { now } else { now + COUNTS_DELAY });
            }
            self.undeleted.push((node, uid));
        }
    }

    fn add(&mut self, namespace: String, log: FlowLogSpec, due: Instant) {
        let due = self.pace.earliest(&namespace, due);
        let (unwritten, earliest) = self.unwritten.entry(namespace).or_insert((FlowLogSpec::default(), due));
        unwritten.merge(log, Timestamp::now());
        *earliest = due.min(*earliest);
    }

    async fn write_logs(&mut self) {
        let now = Instant::now();
        let due = Vec::from_iter(self.unwritten.extract_if(.., |_, (_, due)| *due <= now));
        self.pace.note_writes(due.iter().map(|(namespace, _)| namespace), now);
        let (client, metrics) = (self.client.clone(), self.metrics.clone());
        let writes = stream::iter(due).map(move |(namespace, (log, _))| {
            let (api, metrics) = (Api::namespaced(client.clone(), &namespace), metrics.clone());
            async move {
                let outcome = timeout(WRITE_TIMEOUT, extend(&api, log.clone(), &metrics)).await;
                (namespace, log, outcome)
            }
        });
        for (namespace, log, outcome) in writes.buffer_unordered(CONCURRENT_WRITES).collect::<Vec<_>>().await {
            let error = match outcome {
                Ok(Ok(())) => continue,
                // The namespace is gone or going, or a quota or an admission policy forbids the object.
                Ok(Err(kube::Error::Api(status))) if matches!(status.code, 400 | 403 | 404 | 413 | 422) => {
                    tracing::info!(namespace, error = status.message, "recorded flows are given up");
                    continue;
                }
                Ok(Err(error)) => error.to_string(),
                Err(elapsed) => elapsed.to_string(),
            };
            tracing::warn!(namespace, error, "writing the FlowLog failed");
            self.add(namespace, log, Instant::now() + COUNTS_DELAY);
        }
    }

    async fn delete_reports(&mut self) {
        let (api, metrics) = (Api::<FlowReport>::all(self.client.clone()), self.metrics.clone());
        let deletions = stream::iter(std::mem::take(&mut self.undeleted)).map(move |(node, uid)| {
            let (api, metrics) = (api.clone(), metrics.clone());
            async move {
                let only_this = Preconditions { uid: Some(uid.clone()), resource_version: None };
                let params = DeleteParams::default().preconditions(only_this);
                let deleted = timeout(WRITE_TIMEOUT, api.delete(&node, &params)).await.is_ok_and(|result| {
                    metrics.count_write("FlowReport", &result);
                    result.err().is_none_or(|error| is_outdated(&error))
                });
                (!deleted).then_some((node, uid))
            }
        });
        let left: Vec<_> = deletions.buffer_unordered(CONCURRENT_WRITES).collect().await;
        self.undeleted.extend(left.into_iter().flatten());
    }
}

async fn extend(api: &Api<FlowLog>, newer: FlowLogSpec, metrics: &Metrics) -> kube::Result<()> {
    let stored = api.get_opt(FLOW_LOG).await?;
    let exists = stored.is_some();
    let mut log = stored.unwrap_or_else(|| FlowLog::new(FLOW_LOG, FlowLogSpec::default()));
    log.spec.merge(newer, Timestamp::now());
    let params = PostParams::default();
    let result = if exists { api.replace(FLOW_LOG, &params, &log).await } else { api.create(&params, &log).await };
    metrics.count_write("FlowLog", &result);
    result.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_burst_only_that_tenants_log_waits() {
        let (mut pace, now, loud) = (Pace::default(), Instant::now(), "loud".to_owned());
        for _ in 0..BURST {
            assert_eq!(pace.earliest(&loud, now), now);
            pace.note_writes([&loud].into_iter(), now);
        }
        assert_eq!([pace.earliest(&loud, now), pace.earliest("quiet", now)], [now + INTERVAL, now]);
    }
}
