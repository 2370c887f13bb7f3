//! One round of making the node equal to the desired state.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use postern_crds::internal::{Feature, Subject};

use super::{Daemon, node_state};
use crate::network::sysctls;
use crate::report::Failure;
use crate::rules::applied::{NodeState, Update};

impl Daemon<'_> {
    /// The order keeps the node closed at every moment, and the report true:
    ///
    /// 1. The connections of pods that have gone are disowned, before a new pod can get their addresses.
    /// 2. Tunnels and routes that are going are removed, before the rules that filter them.
    /// 3. The rules change, in one transaction for the node and one for each pod that has its own.
    /// 4. Open connections are judged again.
    /// 5. Tunnels, addresses and routes that are coming are added, now that their rules are there.
    /// 6. Restricted pods are probed, for evidence that their packets meet the rules.
    /// 7. Only then does the reported version advance.
    ///
    /// Steps 2 to 4 are in [`Self::apply`].
    pub(super) fn enforce(&mut self, is_inspection: bool, now: Instant) {
        if take(&mut self.has_stood_down) {
            self.reporter.set_gaps(BTreeMap::new());
            self.desired.mark_stale(Subject::Cluster);
        }
        if let Err(error) = self.firewall.disown_released() {
            self.retries.still_fails(Subject::Cluster, error.into(), now);
        }

        self.refresh_paths();
        if is_inspection {
            for tenant in self.firewall.find_flushed_pods() {
                tracing::warn!(tenant, "another process has removed a pod's rules; repairing them");
                self.metrics.repairs.inc();
                self.desired.mark_stale(Subject::Tenant(tenant));
            }
        }
        let node = node_state::of(&self.desired, &self.host, self.paths.transit(), self.settings);
        let mut stale = self.take_stale_subjects(node.as_ref(), now);
        // Any change may be a retry that someone asked for, and a feature has no Plan that could bring it.
        let retries_features = !stale.is_empty() && self.retries.has_feature();
        stale.retain(|subject| !matches!(subject, Subject::Feature(_)));
        let has_new_services = !Arc::ptr_eq(self.desired.services(), &self.firewall.applied().services);
        let has_changed = !stale.is_empty() || (has_new_services && !self.retries.has(&Subject::Cluster));
        let needs_network_sync = has_changed && self.apply(stale, node, now);
        self.follow_other_threads(now);

        if self.firewall.has_adopted() {
            let is_thorough = retries_features || is_inspection;
            if needs_network_sync || is_thorough || (has_changed && self.runtime.is_some()) {
                self.start_readers(now);
            }
            if needs_network_sync || is_thorough {
                self.sync_network(is_thorough, now);
            }
            if has_changed || is_thorough {
                self.readers.follow_audits(&self.firewall);
            }
            self.host.examine_pods(&self.desired, &self.firewall);
        } else {
            self.retries.keep_only_the_clusters();
            self.host.forget_findings();
        }
        self.metrics.failing_plans.set(self.retries.count() as i64);

        let mut version = self.roster_waits.end_round(self.desired.version());
        // A Plan that waits for evidence that its pods are filtered is neither applied nor a failure.
        if self.host.findings().is_pending {
            version = version.min(self.reporter.applied_version());
        }
        self.reporter.set_applied_version(version);
    }

    fn refresh_paths(&mut self) {
        if self.host.pods().is_bypassed() {
            if !self.paths.transit().neighbours.is_empty() {
                self.paths.reset();
            }
            return;
        }
        if let Some(inputs) = self.desired.take_transit_inputs() {
            self.paths.set_inputs(inputs);
        }
        // Without the cluster's Plan every neighbour would seem to be gone, and the way to it would be forgotten.
        if self.desired.cluster.is_some() {
            self.paths.refresh();
        }
    }

    fn take_stale_subjects(&mut self, node: Option<&NodeState>, now: Instant) -> BTreeSet<Subject> {
        self.desired.expire(Timestamp::now());
        let mut stale = self.desired.take_stale();
        stale.extend(self.retries.due(now));
        stale.extend(self.roster_waits.timed_out(now));
        // While the cluster's Plan fails, it is tried again only when its retry is due.
        let is_settled = self.firewall.has_adopted() && !self.retries.has(&Subject::Cluster);
        if is_settled && node.is_some_and(|node| *node != *self.firewall.applied().node) {
            stale.insert(Subject::Cluster);
        }
        stale
    }

    /// Returns whether devices, addresses or routes must follow.
    fn apply(&mut self, mut stale: BTreeSet<Subject>, node: Option<NodeState>, now: Instant) -> bool {
        let applied_node = &self.firewall.applied().node;
        if !self.firewall.has_adopted() || node.as_ref().is_some_and(|node| !node.is_same_for_tenants(applied_node)) {
            let with_pods = self.host.pods().addresses().namespaces().cloned().map(Subject::Tenant);
            stale.extend(self.desired.subjects().chain(with_pods));
        }
        // A retry that is asked for one object also retries what fails for all.
        let cluster_has_failed = self.retries.has(&Subject::Cluster);
        if cluster_has_failed {
            stale.insert(Subject::Cluster);
        }
        let node = node.map(Arc::new);
        let mut failures = BTreeMap::new();
        let mut updates =
            Vec::from_iter(stale.iter().filter_map(|it| self.update_for(it, node.as_ref(), &mut failures, now)));
        let services = self.desired.services();
        if node.is_some() && !(self.firewall.has_adopted() && Arc::ptr_eq(services, &self.firewall.applied().services))
        {
            updates.push(Update::Services(Arc::clone(services)));
        }
        let pods = self.host.pods().namespaces.as_ref().map(|all| all.by_place()).unwrap_or_default();
        stale.retain(|subject| !self.roster_waits.is_held(subject));

        match self.prepare(&updates) {
            Ok(()) => {
                failures.extend(self.firewall.apply(updates, &pods).into_iter().map(|(it, cause)| (it, cause.into())))
            }
            Err(failure) => {
                self.firewall.force_resync();
                failures.insert(Subject::Cluster, failure);
            }
        }
        // The last round failed, perhaps in its sweep, so check every connection again.
        let finished = self.firewall.finish_change(cluster_has_failed, now);
        if let Err(error) = finished.sweep {
            failures.insert(Subject::Cluster, error.into());
        }
        self.readers.forget_removed_counters(&self.firewall);
        self.metrics.apply_seconds.observe(now.elapsed().as_secs_f64());
        if !failures.is_empty() {
            self.metrics.apply_failures.inc();
        }
        self.record_outcomes(stale, failures, now);
        finished.needs_network_sync
    }

    /// Does what has to come before the rules change. After an error they must not be touched.
    fn prepare(&mut self, updates: &[Update]) -> Result<(), Failure> {
        // What the last daemon made of that Plan is in force, and better than anything that this one could do.
        if self.firewall.has_inherited_rules()
            && let Some(reason) = self.desired.unreadable.values().next()
        {
            return Err(Failure::UnreadablePlan(reason.clone()));
        }
        // Only a gateway has the tunnels' filters, so the tunnels go first.
        if updates.iter().any(|update| matches!(update, Update::Node(node) if !node.is_gateway())) {
            self.network.close_tunnels().map_err(Failure::Network)?;
        }
        // A gateway trusts this node to have judged what it sends there, so a route must go before its rules do.
        if updates.iter().any(|update| matches!(update, Update::Bridge(..))) {
            let kept = self.desired.bridges.values().flat_map(|bridge| bridge.tunnel.remote.iter()).collect();
            if let Err(error) = self.network.withdraw_bridge_routes(&kept) {
                tracing::warn!(error = format!("{error:#}"), "withdrawing routes failed");
            }
        }
        Ok(())
    }

    fn record_outcomes(
        &mut self,
        mut tried: BTreeSet<Subject>,
        mut failures: BTreeMap<Subject, Failure>,
        now: Instant,
    ) {
        tried.extend(failures.keys().cloned());
        for subject in tried {
            let unreadable = || self.desired.unreadable.get(&subject).cloned().map(Failure::UnreadablePlan);
            // The failure of such a bridge stands until the network has been looked at.
            let is_unresolved = matches!(&subject, Subject::Bridge(key) if self.network.unresolved().contains_key(key));
            if let Some(failure) = failures.remove(&subject).or_else(unreadable) {
                self.retries.failed(subject, failure, now);
            } else if !is_unresolved {
                self.retries.succeeded(&subject);
            }
        }
    }

    /// Acts on what the threads for DNS and for sweeps have found.
    fn follow_other_threads(&mut self, now: Instant) {
        for (subject, refusal) in self.firewall.take_learning_failures() {
            self.retries.failed(subject, refusal.into(), now);
        }
        if let Err(error) = self.firewall.advance_background_sweep(now) {
            self.retries.failed(Subject::Cluster, error.into(), now);
        }
    }

    fn start_readers(&mut self, now: Instant) {
        let subject = Subject::Feature(Feature::Names);
        match self.readers.start(&mut self.firewall, now) {
            Ok(()) => self.retries.succeeded(&subject),
            Err(failure) => self.retries.still_fails(subject, failure, now),
        }
    }

    /// Makes sysctls, devices, addresses and routes follow the rules that are in force.
    fn sync_network(&mut self, is_thorough: bool, now: Instant) {
        let applied = self.firewall.applied();
        let gaps = sysctls::gaps(&applied.node, &self.host.pods().uplink_names(), self.settings.set_sysctls.as_deref());
        // A node without a role has addresses and routes only for the sake of bridges.
        let needed_for = |feature: Feature| if applied.node.index().is_some() { feature } else { Feature::Federation };
        let unresolved_before = self.network.unresolved().clone();
        for (feature, outcome) in self.network.sync(applied, is_thorough) {
            match outcome {
                // With a gap, a missing sysctl is the cause, and no retry can mend that.
                Err(error) if !gaps.contains_key(&needed_for(feature)) => {
                    self.retries.still_fails(Subject::Feature(feature), Failure::Network(error), now);
                }
                _ => self.retries.succeeded(&Subject::Feature(feature)),
            }
        }
        let unresolved = self.network.unresolved();
        for (key, message) in unresolved {
            self.retries.still_fails(Subject::Bridge(key.clone()), Failure::UnresolvedEndpoint(message.clone()), now);
        }
        // Applying such a bridge once more shows whether anything else is wrong with it.
        for key in unresolved_before.into_keys().filter(|key| !unresolved.contains_key(key)) {
            self.retries.retry_now(&Subject::Bridge(key), now);
        }

        self.metrics.transit_peers.set(applied.node.transit.peers().count() as i64);
        let changes = &self.metrics.transit_peer_changes;
        changes.inc_by(self.network.tunnels.transit.peer_changes() - changes.get());
        self.reporter.set_gaps(gaps);
        self.reporter.set_wireguard(self.network.tunnels.implementation());
        if is_thorough {
            self.reporter.record_handshakes(self.network.tunnels.handshakes());
        }
    }
}
