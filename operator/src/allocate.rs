//! Stores node indices, peer numbers and grants' expiries in Allocations.

mod table;

use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use postern_crds::internal::{Allocation, AllocationSpec};
use postern_runtime::{Change, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub use self::table::{AllocationTable, Holder};
use self::table::{StoredAllocation, Write};
use crate::errors::is_outdated;
use crate::metrics::Metrics;
use crate::write_limiter::WriteLimiter;

/// How long the watch has to show a new Allocation. One that is deleted again while the watch is away would never show.
const WATCH_TIMEOUT: Duration = Duration::from_secs(30);
const CREATE_RETRY_DELAY: Duration = Duration::from_secs(1);
const DELETE_RETRY_DELAY: Duration = Duration::from_secs(2);

/// Keeps an [`AllocationTable`] and the API server in step.
pub struct Allocator {
    api: Api<Allocation>,
    metrics: Metrics,
    changes: BoxStream<'static, Change<StoredAllocation>>,
    table: AllocationTable,
    /// A creation ends with its name, once the watch has had time to show it.
    writes: JoinSet<Option<String>>,
    limiter: WriteLimiter,
}

impl Allocator {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        let api: Api<Allocation> = Api::all(client.clone());
        let keep = |object: Allocation| StoredAllocation { uid: object.uid().unwrap_or_default(), spec: object.spec };
        Self {
            changes: watch(api.clone(), Config::default(), keep).boxed(),
            api,
            metrics: metrics.clone(),
            table: AllocationTable::default(),
            writes: JoinSet::new(),
            limiter: WriteLimiter::default(),
        }
    }

    pub fn table(&self) -> &AllocationTable {
        &self.table
    }

    /// Changes the table, and starts the writes that follow from that.
    pub fn update<T>(&mut self, change: impl FnOnce(&mut AllocationTable) -> T) -> T {
        let result = change(&mut self.table);
        for write in self.table.take_writes() {
            match write {
                Write::Create { name, spec } => self.create(name, spec),
                Write::Delete { name, uid, holder } => self.delete(name, uid, &holder),
            }
        }
        result
    }

    /// Waits for holders whose Allocations have changed. It can be cancelled without loss.
    pub async fn changed(&mut self) -> Vec<Holder> {
        tokio::select! {
            Some(change) = self.changes.next() => self.table.observe(change),
            Some(Ok(created)) = self.writes.join_next() => {
                Vec::from_iter(created.and_then(|name| self.table.abandon_if_unseen(&name)))
            }
        }
    }

    fn create(&mut self, name: String, spec: AllocationSpec) {
        let (api, metrics, permit) =
            (self.api.clone(), self.metrics.clone(), self.limiter.acquire(tenant(&spec.holder)));
        let object = Allocation::new(&name, spec);
        self.writes.spawn(async move {
            let permit = permit.await;
            let result = api.create(&PostParams::default(), &object).await;
            drop(permit);
            metrics.count_write("Allocation", &result);
            if let Err(error) = &result {
                tracing::warn!(name, %error, "creating an Allocation failed");
            }
            sleep(if result.is_ok() { WATCH_TIMEOUT } else { CREATE_RETRY_DELAY }).await;
            Some(name)
        });
    }

    fn delete(&mut self, name: String, uid: String, holder: &str) {
        let params = DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
        let (api, metrics, permit) = (self.api.clone(), self.metrics.clone(), self.limiter.acquire(tenant(holder)));
        self.writes.spawn(async move {
            let _permit = permit.await;
            loop {
                let result = api.delete(&name, &params).await;
                metrics.count_write("Allocation", &result);
                match result {
                    Err(error) if !is_outdated(&error) => {
                        tracing::warn!(name, %error, "releasing an Allocation failed")
                    }
                    _ => return None,
                }
                sleep(DELETE_RETRY_DELAY).await;
            }
        });
    }
}

/// Whose share of the writes a holder uses. A node counts as a tenant of its own.
fn tenant(holder: &str) -> &str {
    holder.split_once('/').map_or(holder, |(namespace, _)| namespace)
}
