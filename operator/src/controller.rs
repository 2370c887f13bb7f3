//! The leader's loop: take in what changed, compile what that made stale, and start the writes.

mod cluster;
mod compile;
mod first_rules;
mod labels;
mod rosters;
mod schedule;

use std::mem::take;
use std::time::Duration;

use futures::{FutureExt, Stream, StreamExt};
use kube::Client;
use postern_compiler::{Effect, Event, Settings, Snapshot, Stale};
use postern_crds::internal::{BRIDGED_PODS_ROSTER, CLUSTER_ROSTER, GroupRoster, Plan, Subject, TRANSIT_ROSTER};
use tokio::time::{Interval, interval};

use self::cluster::ClusterPlan;
use self::first_rules::FirstRules;
use self::rosters::Rosters;
use self::schedule::Schedule;
use crate::backlog::Backlog;
use crate::flows::FlowLogs;
use crate::keys::KeyStore;
use crate::metrics::Metrics;
use crate::provision::Provisioner;
use crate::publish::{Progress, Publisher};
use crate::status::{Fleet, Statuses};
use crate::taints::Taints;
use crate::termination::NamespaceTerminationGuard;
use crate::watches::watch_all;

/// How many waiting events are taken in before they are acted on.
const MAX_BATCH: usize = 1000;
/// How many Plans of the backlog are compiled in one turn of the loop.
const BACKLOG_SLICE: usize = 20;
const GARBAGE_COLLECTION_INTERVAL: Duration = Duration::from_secs(10 * 60);

/// Connects the parts, each of which owns its state and its writes. Only [`Self::next_event`] waits, so a slow API
/// server never holds up the loop.
struct Controller<'a> {
    settings: &'a Settings,
    metrics: &'a Metrics,

    // What is known.
    snapshot: Snapshot,
    keys: KeyStore,
    termination: NamespaceTerminationGuard,
    first_rules: FirstRules,

    // What has to be compiled, and when.
    stale: Stale,
    /// Plans that will most likely come out the same.
    backlog: Backlog<Subject>,
    schedule: Schedule,
    garbage_collection: Interval,

    // What is written.
    cluster: ClusterPlan,
    provisioner: Provisioner,
    plans: Publisher<Plan>,
    rosters: Rosters,
    statuses: Statuses,
    taints: Taints,
    flows: FlowLogs,
}

/// Runs until it is dropped, which also ends its writes. `identity` names this replica in Events.
pub async fn run(client: &Client, settings: &Settings, identity: &str, metrics: &Metrics) {
    let mut events = watch_all(client, settings);
    let mut controller = Controller {
        settings,
        metrics,
        snapshot: Snapshot::default(),
        keys: KeyStore::new(client, &settings.namespace),
        termination: NamespaceTerminationGuard::new(client),
        first_rules: FirstRules::default(),
        stale: Stale::default(),
        backlog: Backlog::new(BACKLOG_SLICE),
        schedule: Schedule::default(),
        garbage_collection: interval(GARBAGE_COLLECTION_INTERVAL),
        cluster: ClusterPlan::default(),
        provisioner: Provisioner::new(client, metrics),
        plans: Publisher::new(client, metrics),
        rosters: Rosters::new(client, metrics),
        statuses: Statuses::new(client, identity, metrics),
        taints: Taints::new(client, &settings.startup_taint),
        flows: FlowLogs::new(client, identity, metrics),
    };
    // A rule that has not been listed yet would look deleted.
    while !controller.is_synced() {
        controller.next_event(&mut events).await;
    }
    tracing::info!("caches synced");
    controller.resume();
    loop {
        controller.reconcile();
        controller.next_event(&mut events).await;
        for _ in 0..MAX_BATCH {
            if controller.next_event(&mut events).now_or_never().is_none() {
                break;
            }
        }
    }
}

impl Controller<'_> {
    fn is_synced(&self) -> bool {
        self.snapshot.caches.are_synced()
            && self.keys.is_synced()
            && self.provisioner.is_synced()
            && self.plans.is_synced()
            && self.rosters.is_synced()
    }

    /// Waits for one thing to happen, and marks what that makes stale. It can be cancelled without loss.
    async fn next_event(&mut self, events: &mut (impl Stream<Item = Event> + Unpin)) {
        let synced = self.is_synced();
        let may_compile_backlog = synced && !self.is_writing_cluster_plan();
        let stale = &mut self.stale;
        let wants_cluster_roster = synced && stale.cluster_roster;
        tokio::select! {
            Some(event) = events.next() => {
                let mut count = |object: &_, change| self.metrics.count_objects(object, change);
                self.snapshot.apply(event, self.settings, stale, &mut count);
            }
            () = self.backlog.ready(), if may_compile_backlog => {}
            () = self.plans.changed() => {}
            () = self.rosters.changed(wants_cluster_roster) => {}
            () = self.statuses.changed() => {}
            () = self.flows.changed(), if synced => {}
            () = self.taints.changed() => stale.fleet = true,
            namespace = self.termination.answered() => {
                stale.plans.insert(Subject::Tenant(namespace));
            }
            subjects = self.provisioner.changed() => stale.plans.extend(subjects),
            subjects = self.schedule.due() => stale.plans.extend(subjects),
            () = self.keys.changed() => {
                stale.plans.insert(Subject::Cluster);
                stale.all_bridges = true;
                self.backlog.extend(self.snapshot.tenants_on_the_fabric());
            }
            _ = self.garbage_collection.tick(), if synced => {
                // A pool that was exhausted may have room again.
                if self.provisioner.collect_garbage(&self.snapshot.caches) {
                    stale.plans.insert(Subject::Cluster);
                    self.backlog.extend(self.snapshot.tenants_on_the_fabric());
                }
            }
        }
    }

    /// Learns from the stored Plans what the last leader had decided.
    fn resume(&mut self) {
        let holders = labels::uid_holders(&self.plans);
        self.provisioner.perform(holders.map(|(uid, tenant)| Effect::AssignUid { uid, tenant }));
        for namespace in labels::restricted_tenants(&self.plans) {
            self.termination.set_restricted(&namespace, true);
        }
        self.stale.plans.insert(Subject::Cluster);
        self.stale.fleet = true;
        self.stale.cluster_roster = true;
    }

    fn reconcile(&mut self) {
        // News of a write is about what was last compiled, so it must reach the statuses before anything is compiled again.
        self.follow_writes();
        self.compile();
        self.follow_writes();
        if take(&mut self.stale.fleet) {
            let fleet = Fleet::of(&self.snapshot.caches, &self.settings.namespace);
            self.taints.lift(&fleet, &self.snapshot.caches);
            self.statuses.set_fleet(fleet);
        }
        self.statuses.advance(&self.snapshot.caches, take(&mut self.stale.statuses));
        self.flows.advance(&self.snapshot.caches, &self.cluster.content().cluster);
    }

    /// Starts the writes of Rosters and Plans that are due, and passes on what has come of earlier ones.
    fn follow_writes(&mut self) {
        for roster in self.rosters.advance(&mut self.stale.rosters) {
            self.roster_failed_or_recovered(roster);
        }
        for (name, progress) in self.plans.advance() {
            let Some(subject) = Subject::of_plan(&name) else { continue };
            if subject == Subject::Cluster {
                self.stale.all_bridges |= self.cluster.set_write_failed(matches!(progress, Progress::Failed(_)));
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

    /// The objects that depend on the Roster have to say so, or stop saying so.
    fn roster_failed_or_recovered(&mut self, name: String) {
        if name == CLUSTER_ROSTER {
            let with_rules = self.snapshot.caches.rules.iter().map(|(key, _)| key.namespace.clone());
            self.backlog.extend(with_rules.map(Subject::Tenant));
            self.stale.all_policies = true;
        } else if name == BRIDGED_PODS_ROSTER {
            self.stale.all_bridges = true;
            self.backlog.extend(self.snapshot.tenants_with_grants());
        } else if name == TRANSIT_ROSTER {
            // A daemon that lacks another's key reports that path.
        } else if GroupRoster::is_name(&name) {
            self.backlog.extend(self.rosters.groups().subjects(&name));
        } else {
            self.stale.all_policies = true;
            self.stale.all_bridges |= self.snapshot.is_sender(&name);
            self.stale.plans.insert(Subject::Tenant(name));
        }
    }
}
