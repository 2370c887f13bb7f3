//! Publishes the Rosters, and remembers those that cannot be written.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use kube::Client;
use postern_compiler::{Caches, Churn, GroupIndex, transit};
use postern_crds::internal::{BRIDGED_PODS_ROSTER, CLUSTER_ROSTER, ClusterAddresses, Roster, Subject};
use postern_policy::rules::Group;
use serde::Serialize;
use tokio::time::{Instant, sleep_until};

use crate::backlog::Backlog;
use crate::metrics::Metrics;
use crate::publish::{Draft, Progress, Publisher};

/// Any tenant can change the cluster's Roster, and every node reads it, so it is written no more often than this.
const CLUSTER_ROSTER_INTERVAL: Duration = Duration::from_millis(250);
/// One pod can be in hundreds of groups. This many of them are worked out in one turn of the loop.
const CHURN_SLICE: usize = 5;
/// Every node reads a Roster whole. So after a write of one with this many addresses, further churn is gathered for a while.
const LARGE_ROSTER: usize = 1000;
const LARGE_ROSTER_INTERVAL: Duration = Duration::from_millis(250);

pub struct Rosters {
    publisher: Publisher<Roster>,
    /// Those that cannot be written, each with the error.
    failed: BTreeMap<String, String>,
    next_cluster_roster: Instant,
    groups: GroupIndex,
    /// The Rosters whose members may have changed.
    churned: Backlog<String>,
    /// The large Rosters that were worked out a moment ago.
    resting: BTreeMap<String, Rest>,
}

struct Rest {
    until: Instant,
    has_churned: bool,
}

impl Rosters {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        Self {
            publisher: Publisher::new(client, metrics),
            failed: BTreeMap::new(),
            next_cluster_roster: Instant::now(),
            groups: GroupIndex::default(),
            churned: Backlog::new(CHURN_SLICE),
            resting: BTreeMap::new(),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.publisher.is_synced()
    }

    pub fn failed(&self) -> &BTreeMap<String, String> {
        &self.failed
    }

    pub fn want(&mut self, name: String, content: Option<impl Serialize>) {
        self.publisher.want(name, content.as_ref().map(Draft::new));
    }

    pub fn groups(&self) -> &GroupIndex {
        &self.groups
    }

    /// See [`GroupIndex::set`].
    pub fn set_groups<'a>(&mut self, subject: &Subject, groups: impl IntoIterator<Item = &'a Group>) -> Vec<String> {
        self.groups.set(subject, groups)
    }

    /// Has a Roster worked out in its turn: a group's, or that of the bridged pods.
    pub fn note_churn(&mut self, name: String) {
        match self.resting.get_mut(&name) {
            Some(rest) => rest.has_churned = true,
            None => self.churned.extend([name]),
        }
    }

    /// Works out the groups' Rosters in `names` at once, since a Plan waits for them, and those that have churned in turn.
    pub fn want_for_churn(&mut self, names: Vec<String>, churn: &[Churn], caches: &Caches) {
        let now = Instant::now();
        let rested = self.resting.extract_if(.., |_, rest| rest.until <= now);
        self.churned.extend(rested.filter(|(_, rest)| rest.has_churned).map(|(name, _)| name));
        if !churn.is_empty() {
            self.groups.concerned(churn, caches).into_iter().for_each(|name| self.note_churn(name));
        }
        for name in names.into_iter().chain(self.churned.take_slice(now)) {
            let sized = if name == BRIDGED_PODS_ROSTER {
                transit::bridged_pods(caches).map(|it| (Draft::new(&it), it.nodes.values().map(BTreeSet::len).sum()))
            } else {
                let roster = self.groups.roster(&name, caches);
                roster.map(|it| (Draft::new(&it), it.members.pods().len() + it.members.sockets().len()))
            };
            if sized.as_ref().is_some_and(|(_, size)| *size >= LARGE_ROSTER) {
                self.resting.insert(name.clone(), Rest { until: now + LARGE_ROSTER_INTERVAL, has_churned: false });
            }
            self.publisher.want(name, sized.map(|(draft, _)| draft));
        }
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
        let rested = self.resting.values().filter(|rest| rest.has_churned).map(|rest| rest.until).min();
        tokio::select! {
            () = sleep_until(rested.unwrap_or_else(Instant::now)), if rested.is_some() => {}
            () = self.publisher.changed() => {}
            () = self.churned.ready() => {}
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
