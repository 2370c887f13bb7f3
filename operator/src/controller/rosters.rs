//! Publishes the Rosters, and remembers those that cannot be written.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kube::Client;
use postern_crds::internal::{CLUSTER_ROSTER, ClusterAddresses, Roster, RosterContent};
use tokio::time::{Instant, sleep_until};

use crate::metrics::Metrics;
use crate::publish::{Draft, Progress, Publisher};

/// Any tenant can change the cluster's Roster, and every node reads it, so it is written no more often than this.
const CLUSTER_ROSTER_INTERVAL: Duration = Duration::from_millis(250);

pub struct Rosters {
    publisher: Publisher<Roster>,
    /// Those that cannot be written, each with the error.
    failed: BTreeMap<String, String>,
    next_cluster_roster: Instant,
}

impl Rosters {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        Self {
            publisher: Publisher::new(client, metrics),
            failed: BTreeMap::new(),
            next_cluster_roster: Instant::now(),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.publisher.is_synced()
    }

    pub fn failed(&self) -> &BTreeMap<String, String> {
        &self.failed
    }

    pub fn want_for_tenant(&mut self, namespace: String, content: Option<RosterContent>) {
        self.publisher.want(namespace, content.as_ref().map(Draft::new));
    }

    pub fn may_write_for_cluster(&self) -> bool {
        self.next_cluster_roster <= Instant::now()
    }

    pub fn want_for_cluster(&mut self, content: &ClusterAddresses) {
        self.publisher.want(CLUSTER_ROSTER.to_owned(), Some(Draft::new(content)));
        self.next_cluster_roster = Instant::now() + CLUSTER_ROSTER_INTERVAL;
    }

    /// Waits until [`Self::advance`] has news or, if it is wanted, until the cluster's Roster may be written. It can be
    /// cancelled without loss.
    pub async fn changed(&mut self, wants_cluster_roster: bool) {
        tokio::select! {
            () = self.publisher.changed() => {}
            () = sleep_until(self.next_cluster_roster), if wants_cluster_roster => {}
        }
    }

    /// Starts the writes that are due. Adds to `stale` the Rosters that someone else has changed, and returns those that
    /// have entered or left [`Self::failed`].
    pub fn advance(&mut self, stale: &mut BTreeSet<String>) -> Vec<String> {
        let mut changed = Vec::new();
        for (name, progress) in self.publisher.advance() {
            match progress {
                Progress::Disturbed => {
                    stale.insert(name);
                }
                Progress::Settled(_) => {
                    if self.failed.remove(&name).is_some() {
                        changed.push(name);
                    }
                }
                Progress::Failed(error) => {
                    if self.publisher.keeps_failing(&name) && self.failed.insert(name.clone(), error).is_none() {
                        changed.push(name);
                    }
                }
            }
        }
        changed
    }
}
