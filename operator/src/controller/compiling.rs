//! Compiles what is stale, in the order in which one subject depends on another.

use std::mem::{replace, take};
use std::time::Duration;

use jiff::Timestamp;
use postern_crds::internal::Subject;
use tokio::time::Instant;

use super::Controller;
use crate::allocate::Pool;
use crate::compile::ground::Ground;
use crate::compile::tenant::RESTRICTED_LABEL;
use crate::compile::{self, Compiled, Context};
use crate::objects::Kind;
use crate::publish::Draft;

const DOUBTS_AT_ONCE: usize = 20;
/// A subject that takes longer to compile then rests for some multiple of that time. So a large tenant that keeps
/// changing gets a share of the operator, and of each daemon, and not all.
const SLOW: Duration = Duration::from_millis(15);
const REST_FACTOR: u32 = 10;
const LONGEST_REST: Duration = Duration::from_millis(500);

impl Controller<'_> {
    /// A node that has applied another Plan must have applied the cluster's that it builds on. If that cannot be
    /// written, restrictions must still get through.
    pub(super) fn awaits_the_clusters_plan(&self) -> bool {
        self.plans.is_imminent(&Subject::Cluster.to_string())
    }

    pub(super) fn compile(&mut self) {
        for object in take(&mut self.stale.deleted) {
            self.deliveries.forget(&object);
            match object.kind {
                Kind::Peer => self.allocator.release(&(Pool::Peer, object.key.to_string())),
                Kind::Grant => self.allocator.release(&(Pool::Grant, object.key.to_string())),
                _ => {}
            }
        }
        if self.stale.plans.remove(&Subject::Cluster) {
            self.compile_cluster();
        }
        let awaiting = self.awaits_the_clusters_plan();
        if !awaiting {
            self.earlier_grounds.clear();
            self.widen();
            self.stale.plans.extend(std::iter::from_fn(|| self.stale.doubtful_plans.pop_first()).take(DOUBTS_AT_ONCE));
        }
        let now = Instant::now();
        self.resting.retain(|_, until| *until > now);
        for subject in take(&mut self.stale.plans) {
            self.stale.doubtful_plans.remove(&subject);
            let waits = self.earlier_grounds.iter().any(|it| !self.ground.is_same_for(&subject, it, &self.inputs));
            if waits || self.resting.contains_key(&subject) {
                self.stale.plans.insert(subject);
            } else {
                self.publish(subject);
            }
        }
        self.compile_rosters(awaiting);
    }

    fn publish(&mut self, subject: Subject) {
        let started = Instant::now();
        let Some(Compiled { plan, sources }) = self.compile_one(&subject) else { return };
        self.alarms.extend(sources.iter().filter_map(|source| source.changes_at).min().map(|at| (at, subject.clone())));
        // Whose `externalIPs` count depends on who is restricted.
        self.stale.cluster_roster |= !self.inputs.external_services.is_empty();
        self.statuses.compiled(&subject, sources);
        self.plans.want(subject.to_string(), plan);
        if self.plans.is_imminent(&subject.to_string()) {
            self.statuses.give_way();
        }
        if started.elapsed() > SLOW {
            self.resting.insert(subject, Instant::now() + LONGEST_REST.min(started.elapsed() * REST_FACTOR));
        }
    }

    fn compile_cluster(&mut self) {
        let cluster = compile::cluster::content(&self.inputs.caches, self.settings, &self.keys, &mut self.allocator);
        self.plans.want(Subject::Cluster.to_string(), Some(Draft::new(&cluster)));
        let before = replace(&mut self.ground, Ground::of(&cluster, &self.inputs));
        self.stale.doubtful_plans.extend(self.ground.moved_since(&before, &self.inputs));
        if !self.earlier_grounds.contains(&before) {
            self.earlier_grounds.push(before);
        }
        self.stale.all_bridges |= cluster != self.cluster;
        self.cluster = cluster;
    }

    fn widen(&mut self) {
        let (policies, bridges) = (take(&mut self.stale.all_policies), take(&mut self.stale.all_bridges));
        let named =
            self.inputs.names.keys().filter(|it| if matches!(it, Subject::Bridge(_)) { bridges } else { policies });
        self.stale.plans.extend(named.cloned());
        if bridges {
            let caches = &self.inputs.caches;
            let own_ranges = compile::cluster::own_ranges(caches, self.settings, &self.cluster.cluster);
            let bridges =
                postern_crds::federation::bridges(caches.bridges.iter().map(|(_, it)| &it.object), &own_ranges);
            if bridges != self.bridges {
                self.stale.plans.extend(self.inputs.grantors());
                self.bridges = bridges;
            }
        }
    }

    /// `None` if it cannot be compiled yet.
    fn compile_one(&mut self, subject: &Subject) -> Option<Compiled> {
        let mut context = Context {
            settings: self.settings,
            inputs: &self.inputs,
            keys: &self.keys,
            cluster: &self.cluster,
            cluster_is_behind: self.cluster_is_behind,
            failed_rosters: &self.failed_rosters,
            bridges: &self.bridges,
            holders: &mut self.holders,
            allocator: &mut self.allocator,
            deliveries: &mut self.deliveries,
            now: Timestamp::now(),
        };
        match subject {
            Subject::Cluster | Subject::Feature(_) => None,
            Subject::Bridge(_) => Some(compile::bridge::compile(subject, &context)),
            Subject::Policy(_) => Some(compile::forwarding::compile(subject, &context)),
            Subject::Tenant(namespace) => {
                let lingering = self.lifting.lingers(namespace, &self.inputs.caches)?;
                let compiled = compile::tenant::compile(namespace, &mut context, lingering);
                if compiled.plan.as_ref().is_some_and(|plan| plan.has_label(RESTRICTED_LABEL)) {
                    self.lifting.restricted.insert(namespace.clone());
                } else {
                    self.lifting.restricted.remove(namespace);
                }
                self.stale.rosters.insert(namespace.clone());
                Some(compiled)
            }
        }
    }
}
