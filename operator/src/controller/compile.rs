//! Compiles what is stale, in the order in which one subject depends on another: the cluster, then tenants, policies
//! and bridges, and last the Rosters.

use std::mem::take;

use jiff::Timestamp;
use postern_compiler::{Compiled, Context, PlanContent, Restriction, cluster, rosters, transit};
use postern_crds::internal::{BRIDGED_PODS_ROSTER, CLUSTER_ROSTER, GroupRoster, Subject, TRANSIT_ROSTER};
use tokio::time::Instant;

use super::{Controller, labels};
use crate::publish::Draft;

impl Controller<'_> {
    pub(super) fn is_writing_cluster_plan(&self) -> bool {
        self.plans.is_imminent(&Subject::Cluster.to_string())
    }

    pub(super) fn compile(&mut self) {
        for object in take(&mut self.stale.deleted) {
            self.provisioner.release(&object);
        }
        if self.stale.plans.remove(&Subject::Cluster) {
            self.compile_cluster();
        }
        let is_writing_cluster_plan = self.is_writing_cluster_plan();
        if !is_writing_cluster_plan {
            self.cluster.release_waiting();
            self.expand_stale_kinds();
            self.stale.plans.extend(self.backlog.take_slice(Instant::now()));
        }
        self.schedule.end_throttles(Instant::now());
        for subject in take(&mut self.stale.plans) {
            self.backlog.remove(&subject);
            if self.cluster.holds_back(&subject, &self.snapshot) || self.schedule.is_throttled(&subject) {
                self.stale.plans.insert(subject);
            } else {
                self.compile_and_publish(subject);
            }
        }
        self.compile_rosters(is_writing_cluster_plan);
    }

    fn compile_cluster(&mut self) {
        let (content, effects) =
            cluster::compile(&self.snapshot.caches, self.settings, self.keys.current(), &self.provisioner);
        self.provisioner.perform(effects);
        self.plans.want(Subject::Cluster.to_string(), Some(Draft::new(&content)));
        self.stale.rosters.insert(TRANSIT_ROSTER.to_owned());
        self.stale.all_bridges |= content != *self.cluster.content();
        self.backlog.extend(self.cluster.replace(content, &self.snapshot));
    }

    /// Turns "all policies" and "all bridges" into their subjects.
    fn expand_stale_kinds(&mut self) {
        if take(&mut self.stale.all_policies) {
            self.stale.plans.extend(self.snapshot.policies());
        }
        if take(&mut self.stale.all_bridges) {
            self.stale.plans.extend(self.snapshot.bridges());
            if self.cluster.refresh_bridges(&self.snapshot, self.settings) {
                self.stale.plans.extend(self.snapshot.tenants_with_grants());
            }
        }
    }

    fn compile_and_publish(&mut self, subject: Subject) {
        let started = Instant::now();
        let Some(Compiled { plan, objects, effects }) = self.compile_subject(&subject) else { return };
        self.provisioner.perform(effects);
        if let Subject::Tenant(namespace) = &subject {
            let is_restricted = matches!(&plan, Some(PlanContent::Tenant(tenant)) if tenant.egress.is_some());
            let is_audited = matches!(&plan, Some(PlanContent::Tenant(tenant)) if tenant.audit.is_some());
            self.termination.set_restricted(namespace, is_restricted);
            self.first_rules.set_only_audited(namespace, is_audited && !is_restricted);
            self.stale.rosters.insert(namespace.clone());
        }
        self.stale.rosters.extend(self.rosters.set_groups(&subject, plan.iter().flat_map(PlanContent::groups)));
        // Whose `externalIPs` count depends on who is restricted.
        self.stale.cluster_roster |= self.snapshot.has_external_services();
        if let Some(time) = objects.iter().filter_map(|object| object.changes_at).min() {
            self.schedule.set_timer(time, subject.clone());
        }

        self.statuses.compiled(&subject, objects);
        self.plans.want(subject.to_string(), plan.as_ref().map(labels::draft));
        self.schedule.throttle_if_slow(subject, started.elapsed(), Instant::now());
    }

    /// `None` if it cannot be compiled yet. It is marked as stale again when it can.
    fn compile_subject(&mut self, subject: &Subject) -> Option<Compiled> {
        let context = Context {
            settings: self.settings,
            keys: self.keys.current(),
            snapshot: &self.snapshot,
            cluster: self.cluster.content(),
            bridges: self.cluster.bridges(),
            bridge_holder: self.cluster.bridge_holder(),
            provisioned: &self.provisioner,
            cluster_plan_failed: self.cluster.write_failed(),
            failed_rosters: self.rosters.failed(),
            now: Timestamp::now(),
        };
        match subject {
            Subject::Cluster | Subject::Feature(_) => None,
            Subject::Bridge(_) | Subject::Policy(_) => Some(context.compile(subject)),
            Subject::Tenant(namespace) => {
                let mut restriction = self.termination.restriction(namespace, &self.snapshot.caches)?;
                if let Some(end) = self.first_rules.postponed_until(namespace, &self.snapshot.caches, context.now) {
                    self.schedule.set_timer(end, subject.clone());
                    restriction = Restriction::Postponed;
                }
                Some(context.compile_tenant(namespace, restriction))
            }
        }
    }

    fn compile_rosters(&mut self, is_writing_cluster_plan: bool) {
        let (stale, restricted) = (&mut self.stale, self.termination.restricted());
        stale.cluster_roster |= stale.rosters.remove(CLUSTER_ROSTER);
        if stale.rosters.remove(TRANSIT_ROSTER) {
            let content = transit::roster(&self.snapshot, self.settings, self.cluster.content().fabric.as_ref());
            self.rosters.want(TRANSIT_ROSTER.to_owned(), Some(content));
        }
        if stale.rosters.remove(BRIDGED_PODS_ROSTER) {
            self.rosters.note_churn(BRIDGED_PODS_ROSTER.to_owned());
        }
        // A subject that waits to be compiled may turn out to name a group, and then its Roster must not have been deleted.
        let is_settled = |name: &String| stale.plans.is_empty() || self.rosters.groups().has(name);
        let groups = Vec::from_iter(stale.rosters.extract_if(.., |it| GroupRoster::is_name(it) && is_settled(it)));
        self.rosters.want_for_churn(groups, &take(&mut stale.churn), &self.snapshot.caches);
        // A tenant that waits may turn out to be restricted, and then its Roster must not have been deleted.
        let waits = |name: &String| is_writing_cluster_plan && stale.plans.contains(&Subject::Tenant(name.clone()));
        for namespace in stale.rosters.extract_if(.., |name| !GroupRoster::is_name(name) && !waits(name)) {
            let content = rosters::of_tenant(&namespace, &self.snapshot, restricted.contains(&namespace));
            self.rosters.want(namespace, content);
        }
        if self.rosters.may_write_for_cluster() && take(&mut stale.cluster_roster) {
            let cluster = &self.cluster.content().cluster;
            self.rosters.want_for_cluster(&rosters::of_cluster(&self.snapshot, self.settings, cluster, restricted));
        }
    }
}
