//! The leader's loop: take in what changed, compile what that made stale, and start the writes.

use std::mem::take;

use futures::{FutureExt, Stream, StreamExt};
use kube::Client;
use postern_crds::internal::{Plan, Roster, Subject};

use crate::compile::tenant::{RESTRICTED_LABEL, UID_LABEL, UidHolders};
use crate::compile::{self, Compiled};
use crate::inputs::{self, Event, Inputs, Stale};
use crate::lifting::Lifting;
use crate::metrics::Metrics;
use crate::publish::{Progress, Publisher};
use crate::settings::Settings;
use crate::status::{Fleet, Statuses};

/// How many waiting events are taken in before they are acted on.
const BATCH: usize = 1000;

struct Controller<'a> {
    settings: &'a Settings,
    metrics: &'a Metrics,
    inputs: Inputs,
    stale: Stale,
    holders: UidHolders,
    lifting: Lifting,
    plans: Publisher<Plan>,
    rosters: Publisher<Roster>,
    statuses: Statuses,
}

/// Runs until it is dropped, which also ends its writes.
pub async fn run(client: &Client, settings: &Settings, metrics: &Metrics) {
    let mut events = inputs::watch_all(client);
    let mut controller = Controller {
        settings,
        metrics,
        inputs: Inputs::default(),
        stale: Stale::default(),
        holders: UidHolders::default(),
        lifting: Lifting::new(client),
        plans: Publisher::new(client, metrics),
        rosters: Publisher::new(client, metrics),
        statuses: Statuses::new(client, &settings.identity, metrics),
    };
    // A rule that has not been listed yet would look deleted.
    while !(controller.inputs.caches.are_synced() && controller.plans.is_synced() && controller.rosters.is_synced()) {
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
    async fn take_in(&mut self, events: &mut (impl Stream<Item = Event> + Unpin)) {
        tokio::select! {
            Some(event) = events.next() => self.inputs.apply(event, self.settings, self.metrics, &mut self.stale),
            () = self.plans.changed() => {}
            () = self.rosters.changed() => {}
            () = self.statuses.changed() => {}
            namespace = self.lifting.answered() => drop(self.stale.plans.insert(Subject::Tenant(namespace))),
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
        self.stale.fleet = true;
    }

    fn reconcile(&mut self) {
        self.follow_publishers();
        self.compile();
        self.follow_publishers();
        if take(&mut self.stale.fleet) {
            self.statuses.set_fleet(Fleet::of(&self.inputs.caches, &self.settings.namespace));
        }
        self.statuses.advance(&self.inputs, take(&mut self.stale.statuses));
    }

    fn follow_publishers(&mut self) {
        for (namespace, progress) in self.rosters.advance() {
            if matches!(progress, Progress::Disturbed) {
                self.stale.rosters.insert(namespace);
            }
        }
        for (name, progress) in self.plans.advance() {
            let Some(subject) = Subject::of_plan(&name) else { continue };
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

    fn compile(&mut self) {
        if take(&mut self.stale.all_policies) {
            self.stale.plans.extend(self.inputs.policy_names.keys().cloned());
        }
        let cluster = compile::cluster::facts(&self.inputs.caches, self.settings);
        for subject in take(&mut self.stale.plans) {
            let compiled = match &subject {
                Subject::Cluster => Some(compile::cluster::compile(&cluster)),
                Subject::Policy(_) => Some(compile::forwarding::compile(&subject, &self.inputs, &cluster)),
                Subject::Tenant(namespace) => self.compile_tenant(namespace, &cluster),
            };
            if let Some(Compiled { plan, sources }) = compiled {
                self.statuses.compiled(&subject, sources);
                self.plans.want(subject.to_string(), plan);
            }
        }
        for namespace in take(&mut self.stale.rosters) {
            let restricted = self.lifting.restricted.contains(&namespace);
            let roster = restricted.then(|| compile::tenant::roster(&namespace, &self.inputs));
            self.rosters.want(namespace, roster);
        }
    }

    fn compile_tenant(&mut self, namespace: &str, cluster: &postern_policy::Cluster) -> Option<Compiled> {
        let lingering = self.lifting.lingers(namespace, &self.inputs.caches)?;
        let compiled = compile::tenant::compile(namespace, &self.inputs, cluster, &mut self.holders, lingering);
        if compiled.plan.as_ref().is_some_and(|plan| plan.has_label(RESTRICTED_LABEL)) {
            self.lifting.restricted.insert(namespace.to_owned());
        } else {
            self.lifting.restricted.remove(namespace);
        }
        self.stale.rosters.insert(namespace.to_owned());
        Some(compiled)
    }
}
