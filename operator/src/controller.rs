//! The leader's loop: take in what changed, compile what that made stale, and start the writes.

mod compiling;
mod rosters;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::{replace, take};
use std::time::Duration;

use futures::{FutureExt, Stream, StreamExt};
use jiff::{SignedDuration, Timestamp};
use kube::Client;
use postern_crds::internal::{ClusterContent, Plan, Roster, Subject};
use postern_policy::federation::Bridges;
use postern_runtime::Key;
use tokio::time::{Instant, Interval, interval, sleep, sleep_until};

use crate::allocate::{Allocator, Holder, Pool};
use crate::compile::ground::Ground;
use crate::compile::tenant::{RESTRICTED_LABEL, UID_LABEL, UidHolders};
use crate::deliver::Deliveries;
use crate::inputs::{self, Caches, Event, Inputs, Stale};
use crate::keys::Keys;
use crate::lifting::Lifting;
use crate::metrics::Metrics;
use crate::publish::{Progress, Publisher};
use crate::settings::Settings;
use crate::status::{Fleet, Statuses};
use crate::taints::Taints;

/// How many waiting events are taken in before they are acted on.
const BATCH: usize = 1000;
const COLLECTION: Duration = Duration::from_secs(10 * 60);

struct Controller<'a> {
    settings: &'a Settings,
    metrics: &'a Metrics,
    inputs: Inputs,
    stale: Stale,
    /// When time alone makes a subject stale.
    alarms: BTreeSet<(Timestamp, Subject)>,
    /// Subjects that were slow to compile, and until when they give way to the others.
    resting: BTreeMap<Subject, Instant>,
    cluster: ClusterContent,
    /// Whether the last write of the cluster's Plan failed.
    cluster_is_behind: bool,
    /// The Rosters that cannot be written, each with the reason.
    failed_rosters: BTreeMap<String, String>,
    /// The cluster's Roster is not compiled before this.
    next_cluster_roster: Instant,
    ground: Ground,
    /// Those before it that nodes may still have or yet get, while the cluster's Plan is awaited.
    earlier_grounds: Vec<Ground>,
    bridges: Bridges,
    holders: UidHolders,
    lifting: Lifting,
    keys: Keys,
    allocator: Allocator,
    collection: Interval,
    deliveries: Deliveries,
    plans: Publisher<Plan>,
    rosters: Publisher<Roster>,
    statuses: Statuses,
    taints: Taints,
}

/// Runs until it is dropped, which also ends its writes.
pub async fn run(client: &Client, settings: &Settings, metrics: &Metrics) {
    let mut events = inputs::watch_all(client, settings);
    let mut controller = Controller {
        settings,
        metrics,
        inputs: Inputs::default(),
        stale: Stale::default(),
        alarms: BTreeSet::new(),
        resting: BTreeMap::new(),
        cluster: ClusterContent::default(),
        cluster_is_behind: false,
        failed_rosters: BTreeMap::new(),
        next_cluster_roster: Instant::now(),
        ground: Ground::default(),
        earlier_grounds: Vec::new(),
        bridges: Bridges::default(),
        holders: UidHolders::default(),
        lifting: Lifting::new(client),
        keys: Keys::new(client, &settings.namespace),
        allocator: Allocator::new(client, metrics),
        collection: interval(COLLECTION),
        deliveries: Deliveries::new(client, metrics),
        plans: Publisher::new(client, metrics),
        rosters: Publisher::new(client, metrics),
        taints: Taints::new(client, &settings.startup_taint),
        statuses: Statuses::new(client, &settings.identity, metrics),
    };
    // A rule that has not been listed yet would look deleted.
    while !controller.is_synced() {
        controller.take_in(&mut events).await;
    }
    tracing::info!("caches synced");
    controller.resume();
    loop {
        controller.reconcile();
        controller.take_in(&mut events).await;
        for _ in 0..BATCH {
            if controller.take_in(&mut events).now_or_never().is_none() {
                break;
            }
        }
    }
}

impl Controller<'_> {
    fn is_synced(&self) -> bool {
        let own =
            self.plans.is_synced() && self.rosters.is_synced() && self.allocator.is_synced() && self.keys.are_synced();
        own && self.inputs.caches.are_synced()
    }

    async fn take_in(&mut self, events: &mut (impl Stream<Item = Event> + Unpin)) {
        let synced = self.is_synced();
        let alarm = self
            .alarms
            .first()
            .map(|(time, _)| Timestamp::now().duration_until(*time).min(SignedDuration::from_mins(1)));
        let has_doubts = synced && !self.stale.doubtful_plans.is_empty() && !self.awaits_the_clusters_plan();
        let roster_due = (synced && self.stale.cluster_roster).then_some(self.next_cluster_roster);
        let rested = self.resting.values().copied().chain(roster_due).min();
        let stale = &mut self.stale;
        tokio::select! {
            Some(event) = events.next() => self.inputs.apply(event, self.settings, self.metrics, stale),
            () = tokio::task::yield_now(), if has_doubts => {}
            () = self.plans.changed() => {}
            () = self.rosters.changed() => {}
            () = self.statuses.changed() => {}
            () = self.taints.changed() => stale.fleet = true,
            namespace = self.lifting.answered() => drop(stale.plans.insert(Subject::Tenant(namespace))),
            holders = self.allocator.changed() => stale.plans.extend(holders.iter().map(subject_of)),
            owner = self.deliveries.changed() => drop(stale.plans.insert(Subject::Tenant(owner.key.namespace))),
            () = self.keys.changed() => {
                stale.plans.insert(Subject::Cluster);
                stale.doubtful_plans.extend(self.inputs.tenants_on_the_fabric());
                stale.all_bridges = true;
            }
            _ = self.collection.tick(), if synced => {
                self.allocator.collect(|holder| exists(holder, &self.inputs.caches));
                // A pool that was exhausted may have room again.
                if take(&mut self.allocator.has_refused) {
                    stale.plans.insert(Subject::Cluster);
                    stale.doubtful_plans.extend(self.inputs.tenants_on_the_fabric());
                }
            }
            () = sleep_until(rested.unwrap_or_else(Instant::now)), if rested.is_some() => {}
            () = sleep(alarm.and_then(|wait| wait.try_into().ok()).unwrap_or_default()), if alarm.is_some() => {
                let now = Timestamp::now();
                while self.alarms.first().is_some_and(|(time, _)| *time <= now) {
                    stale.plans.extend(self.alarms.pop_first().map(|(_, subject)| subject));
                }
            }
        }
    }

    /// Learns from the stored Plans what the last leader had decided.
    fn resume(&mut self) {
        let tenant = |plan: &str| match Subject::of_plan(plan) {
            Some(Subject::Tenant(namespace)) => Some(namespace),
            _ => None,
        };
        let holders = self.plans.labelled(UID_LABEL).filter_map(|(plan, uid)| Some((uid.parse().ok()?, tenant(plan)?)));
        self.holders = UidHolders(holders.collect());
        self.lifting.restricted = self.plans.labelled(RESTRICTED_LABEL).filter_map(|(plan, _)| tenant(plan)).collect();
        self.stale.plans.insert(Subject::Cluster);
        (self.stale.fleet, self.stale.cluster_roster) = (true, true);
    }

    fn reconcile(&mut self) {
        self.follow_publishers();
        self.compile();
        self.follow_publishers();
        if take(&mut self.stale.fleet) {
            let fleet = Fleet::of(&self.inputs.caches, &self.settings.namespace);
            self.taints.lift(&fleet, &self.inputs.caches);
            self.statuses.set_fleet(fleet);
        }
        self.statuses.advance(&self.inputs, take(&mut self.stale.statuses));
    }

    fn follow_publishers(&mut self) {
        self.follow_rosters();
        for (name, progress) in self.plans.advance() {
            let Some(subject) = Subject::of_plan(&name) else { continue };
            if subject == Subject::Cluster {
                let is_behind = matches!(progress, Progress::Failed(_));
                self.stale.all_bridges |= replace(&mut self.cluster_is_behind, is_behind) != is_behind;
            }
            match progress {
                Progress::Settled(version) => self.statuses.published(&subject, version),
                Progress::Failed(error) => self.statuses.publishing_failed(&subject, &error),
                Progress::Disturbed => {
                    self.statuses.disturbed(&subject);
                    self.stale.plans.insert(subject);
                }
            }
        }
    }
}

fn subject_of((pool, holder): &Holder) -> Subject {
    if *pool == Pool::Node { Subject::Cluster } else { Subject::Tenant(Key::parse(holder).namespace) }
}

fn exists((pool, holder): &Holder, caches: &Caches) -> bool {
    let key = Key::parse(holder);
    match pool {
        Pool::Node => caches.nodes.get(&key).is_some_and(|node| crate::compile::cluster::role(node).is_some()),
        Pool::Peer => caches.peers.get(&key).is_some(),
        Pool::Grant => caches.grants.get(&key).is_some(),
    }
}
