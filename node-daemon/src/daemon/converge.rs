//! One round of making the kernel equal to the intent.

use std::collections::BTreeSet;
use std::io;
use std::mem::take;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use postern_crds::internal::Subject;

use super::{Daemon, REPAIR_DELAY};
use crate::enforcer::Failures;
use crate::pods::Findings;
use crate::sweep::SweepScope;
use crate::world::{NodeState, TenantState, Update};

/// A Roster is written together with its Plan, but comes by another watch. Without it the tenant's connections to its
/// own pods on other nodes would be cut.
const ROSTER_WAIT: Duration = Duration::from_secs(2);

/// Sysctls, files and WireGuard devices send no news of their changes. Routes are listed again too.
pub(super) const INSPECTION: Duration = Duration::from_secs(5);

/// A tenant's wait for its Roster.
pub(super) struct Wait {
    pub until: Instant,
    /// Older than every version of its Plan that has been held back.
    began_after: i64,
}

impl Daemon<'_> {
    pub(super) fn converge(&mut self, inspecting: bool, now: Instant) {
        self.report.retired = false;
        if take(&mut self.has_stood_down) {
            self.report.gaps.clear();
            self.intent.stale.insert(Subject::Cluster);
        }
        if let Err(error) = self.mark_released() {
            self.setbacks.still_fails(Subject::Cluster, error, now);
        }
        self.intent.expire(Timestamp::now());
        let mut stale = take(&mut self.intent.stale);
        stale.extend(self.setbacks.due(now));
        stale.extend(self.awaited.iter().filter(|(_, wait)| wait.until <= now).map(|(subject, _)| subject.clone()));
        let node = self.node_state();
        let is_settled = self.enforcer.has_adopted() && !self.setbacks.has(&Subject::Cluster);
        if is_settled && node.as_ref().is_some_and(|node| *node != *self.enforcer.world().node) {
            stale.insert(Subject::Cluster);
        }
        // Any news may be a retry that someone asked for, and a feature has no Plan that could bring it.
        let retrying = !stale.is_empty() && self.setbacks.has_feature();
        stale.retain(|subject| !matches!(subject, Subject::Feature(_)));
        let rewired = !stale.is_empty() && self.apply(stale, node, now);
        self.follow_lookups(now);
        if !self.enforcer.has_adopted() {
            self.setbacks.keep_only_the_clusters();
        } else if rewired || retrying || inspecting {
            self.listen(now);
            self.wire(retrying || inspecting, now);
        }
        self.metrics.failing_plans.set(self.setbacks.count() as i64);
        if self.enforcer.has_adopted() {
            self.surroundings.pods.save();
            self.findings = self.surroundings.pods.examine(&self.intent, self.enforcer.world(), Instant::now());
        } else {
            self.findings = Findings::default();
        }
        // A Plan that waits for its Roster, or for evidence that its pods are filtered, is neither applied nor a failure.
        self.seen_through = self.intent.mark;
        let reached = self.awaited.values().map(|it| it.began_after).fold(self.seen_through, i64::min);
        self.report.applied_through =
            if self.findings.is_pending { reached.min(self.report.applied_through) } else { reached };
    }

    /// Acts on what the other threads have found, and gives the sweep in the background what is due.
    fn follow_lookups(&mut self, now: Instant) {
        for (subject, refusal) in self.enforcer.take_listeners_news() {
            self.setbacks.failed(subject, refusal, now);
        }
        self.sweeper.defer(self.enforcer.take_follow_up().deferred_sweep, now);
        let swept = self.sweeper.advance(&mut self.enforcer, Instant::now());
        if let Err(error) = self.count(swept) {
            self.setbacks.failed(Subject::Cluster, error, now);
        }
    }

    /// Looks at the node's links and pods, if there is news of them or it is time.
    pub(super) fn look_around(&mut self, inspecting: bool, now: Instant) {
        let is_due = self.surroundings.pods.next_refresh().is_some_and(|due| due <= now);
        if take(&mut self.intent.moved) | take(&mut self.findings.needs_refresh) || inspecting || is_due {
            match self.surroundings.look(&self.intent, self.settings, inspecting, now) {
                Ok(moves) => {
                    self.intent.note_local_addresses(&moves.addresses);
                    self.intent.stale.extend(moves.tenants.into_iter().map(Subject::Tenant));
                    self.released.extend(moves.released);
                    self.has_looked = true;
                }
                Err(error) => {
                    tracing::warn!(%error, "listing links failed");
                    self.next_inspection = now + REPAIR_DELAY;
                    self.has_looked = false;
                }
            }
        }
    }

    /// Until the inherited rules can be replaced, lets the pods through them that no restriction concerns.
    pub(super) fn admit_to_inherited_rules(&mut self) {
        let Some(inherited) = &mut self.inherited else { return };
        let kernel = self.enforcer.kernel_and_world().0;
        if let Err(error) = inherited.admit_unrestricted(self.surroundings.pods.addresses(), &self.intent, kernel) {
            tracing::warn!(%error, "adding pods to the inherited rules failed");
        }
    }

    /// The next pod on such an address must not inherit what the last one was allowed.
    fn mark_released(&mut self) -> Result<(), String> {
        if !self.released.is_empty() {
            self.sweeper
                .disown(&self.released)
                .map_err(|error| format!("marking the connections of pods that have gone: {error}"))?;
            self.released.clear();
        }
        Ok(())
    }

    fn node_state(&self) -> Option<NodeState> {
        let mut cluster = self.intent.cluster.clone()?;
        cluster.resolvers.extend(self.surroundings.resolvers());
        let addresses = self.intent.cluster_addresses.as_ref();
        cluster.resolvers.extend(addresses.iter().flat_map(|it| &it.dns_endpoints));
        let own = self.intent.node().into_iter().flat_map(|node| &node.addresses);
        let of_services = addresses.into_iter().flat_map(|it| &it.services).chain(own).copied();
        let pods = &self.surroundings.pods;
        let holds = self.settings.hold_unclassified_pods && self.intent.any_restriction();
        Some(NodeState {
            name: self.settings.node_name.clone(),
            service_addresses: of_services.filter(|&it| !cluster.service_ranges.contains(it)).collect(),
            names: self.surroundings.name_scope(&self.intent),
            own_addresses: Some(self.surroundings.own_addresses.clone()),
            knows_dns_endpoints: addresses.is_some(),
            max_answers_per_second: Some(self.settings.dns_max_answers_per_second),
            cluster,
            fabric: self.intent.fabric.clone(),
            guarded: self.intent.needs_guard(),
            holds_unknown_links: holds,
            held_ranges: if holds { self.settings.pod_cidrs.clone().into() } else { Default::default() },
            uplinks: pods.uplinks().clone(),
            other_links: pods.other_links(),
            lasting_link_names: pods.lasting_link_names(),
            has_bridged_pods: pods.addresses().iter().any(|(_, pod)| pod.port.is_some()),
            has_old_neighbours: self.intent.has_old_daemons,
            channel: self.settings.netfilter_channel,
        })
    }

    /// Returns whether devices, addresses or routes must follow.
    fn apply(&mut self, mut stale: BTreeSet<Subject>, node: Option<NodeState>, now: Instant) -> bool {
        if !self.enforcer.has_adopted()
            || node.as_ref().is_some_and(|node| !node.is_same_for_tenants(&self.enforcer.world().node))
        {
            let with_pods = self.surroundings.pods.addresses().iter().map(|(name, _)| Subject::Tenant(name.clone()));
            stale.extend(self.intent.subjects().chain(with_pods));
        }
        // A retry that is asked for one object also retries what fails for all.
        stale.extend(self.setbacks.has(&Subject::Cluster).then_some(Subject::Cluster));
        let node = node.map(Arc::new);
        let mut updates = Vec::new();
        stale.retain(|subject| {
            let update = self.update_for(subject, node.as_ref(), now);
            updates.extend(update);
            !self.awaited.contains_key(subject)
        });

        let mut failures = self.enforce(updates).unwrap_or_else(|reason| {
            self.enforcer.distrust();
            Failures::from([(Subject::Cluster, reason)])
        });
        if self.enforcer.has_adopted() {
            self.inherited = None;
        }
        self.saver.note_change(now);
        let follow_up = self.enforcer.take_follow_up();
        if self.enforcer.has_adopted() {
            // The last round failed, perhaps in its sweep, so check every connection again.
            let scope = if self.setbacks.has(&Subject::Cluster) { SweepScope::everyone() } else { follow_up.sweep };
            failures.extend(self.sweep(scope).err().map(|error| (Subject::Cluster, error)));
            self.sweeper.defer(follow_up.deferred_sweep, now);
        }
        self.denials.iter_mut().for_each(|denials| denials.get_mut().forget_sets(|set| self.enforcer.has_set(set)));
        self.metrics.apply_seconds.observe(now.elapsed().as_secs_f64());
        self.metrics.apply_failures.inc_by((!failures.is_empty()).into());
        stale.extend(failures.keys().cloned());
        for subject in stale {
            match failures.remove(&subject).or_else(|| self.intent.unreadable.get(&subject).cloned()) {
                Some(message) => self.setbacks.failed(subject, message, now),
                // Whether its far end has an address is looked at next.
                None if matches!(&subject, Subject::Bridge(key) if self.network.tunnels.unresolved.contains_key(key)) =>
                    {}
                None => self.setbacks.succeeded(&subject),
            }
        }
        follow_up.network
    }

    /// An error means that no rule was touched.
    fn enforce(&mut self, updates: Vec<Update>) -> Result<Failures, String> {
        // What the last daemon made of that Plan is in force, and better than anything that this one could do.
        if let Some(reason) = self.intent.unreadable.values().next().filter(|_| self.inherited.is_some()) {
            return Err(reason.clone());
        }
        // Only a gateway has the tunnels' filters, so the tunnels go first.
        if updates.iter().any(|update| matches!(update, Update::Node(node) if !node.is_gateway())) {
            self.network.close_tunnels().map_err(|error| format!("{error:#}"))?;
        }
        if updates.iter().any(|update| matches!(update, Update::Bridge(..))) {
            self.withdraw_bridge_routes();
        }
        Ok(self.enforcer.apply(updates))
    }

    fn update_for(&mut self, subject: &Subject, node: Option<&Arc<NodeState>>, now: Instant) -> Option<Update> {
        match subject {
            Subject::Cluster => node.cloned().map(Update::Node),
            Subject::Feature(_) => None,
            Subject::Bridge(key) => Some(Update::Bridge(key.clone(), self.intent.bridges.get(key).cloned())),
            Subject::Policy(key) => Some(Update::Policy(key.clone(), self.intent.policy(key))),
            Subject::Tenant(name) => {
                let tenant = self.intent.tenant(name, self.surroundings.pods.addresses(), node?);
                let fresh = Wait { until: now + ROSTER_WAIT, began_after: self.seen_through };
                let wait = self.awaited.remove(subject).unwrap_or(fresh);
                // A UID that another tenant is just losing must not be left unrestricted meanwhile.
                let needs_roster =
                    tenant.as_ref().is_some_and(TenantState::is_restricted_here) && !self.intent.has_rival(name);
                if needs_roster && !self.intent.has_roster(name) && self.enforcer.has_adopted() && now < wait.until {
                    self.awaited.insert(subject.clone(), wait);
                    return None;
                }
                Some(Update::Tenant(name.clone(), tenant.map(Arc::new)))
            }
        }
    }

    fn sweep(&mut self, scope: SweepScope) -> Result<(), String> {
        self.mark_released()?;
        let swept = self.sweeper.sweep(scope, &mut self.enforcer, Instant::now());
        self.count(swept)
    }

    fn count(&self, swept: io::Result<Option<u64>>) -> Result<(), String> {
        if let Some(cut) = swept.map_err(|error| format!("judging open connections: {error}"))? {
            self.metrics.sweeps.inc();
            self.metrics.cut_connections.inc_by(cut);
        }
        Ok(())
    }
}
