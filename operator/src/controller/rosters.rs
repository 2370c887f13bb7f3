//! Keeps the Rosters up to date, and remembers those that cannot be written.

use std::mem::take;
use std::time::Duration;

use postern_crds::internal::{CLUSTER_ROSTER, Subject};
use tokio::time::Instant;

use super::Controller;
use crate::compile;
use crate::publish::{Draft, Progress};

/// Any tenant can change the cluster's Roster, and every node reads it, so it is written no more often than this.
const CLUSTER_ROSTER_INTERVAL: Duration = Duration::from_millis(250);

impl Controller<'_> {
    /// With `awaiting`, the cluster's Plan is being written, and some tenants' Plans wait for it.
    pub(super) fn compile_rosters(&mut self, awaiting: bool) {
        self.stale.cluster_roster |= self.stale.rosters.remove(CLUSTER_ROSTER);
        // A tenant that waits may turn out to be restricted, and then its Roster must not have been deleted.
        let waits = |namespace: &String| awaiting && self.stale.plans.contains(&Subject::Tenant(namespace.clone()));
        for namespace in self.stale.rosters.extract_if(.., |namespace| !waits(namespace)) {
            let is_needed = self.lifting.restricted.contains(&namespace) || self.inputs.is_sender(&namespace);
            let roster = is_needed.then(|| compile::tenant::roster(&namespace, &self.inputs));
            self.rosters.want(namespace, roster);
        }
        if self.next_cluster_roster <= Instant::now() && take(&mut self.stale.cluster_roster) {
            let (restricted, exempt) = (&self.lifting.restricted, &self.cluster.cluster.exempt_namespaces);
            let content = compile::addresses::content(&self.inputs, self.settings, restricted, exempt);
            self.rosters.want(CLUSTER_ROSTER.to_owned(), Some(Draft::new(&content)));
            self.next_cluster_roster = Instant::now() + CLUSTER_ROSTER_INTERVAL;
        }
    }

    pub(super) fn follow_rosters(&mut self) {
        for (name, progress) in self.rosters.advance() {
            let changed = match progress {
                Progress::Disturbed => {
                    self.stale.rosters.insert(name);
                    continue;
                }
                Progress::Settled(_) => self.failed_rosters.remove(&name).is_some(),
                Progress::Failed(_) if !self.rosters.keeps_failing(&name) => false,
                Progress::Failed(error) => self.failed_rosters.insert(name.clone(), error).is_none(),
            };
            if changed && name == CLUSTER_ROSTER {
                self.stale.doubtful_plans.extend(self.lifting.restricted.iter().cloned().map(Subject::Tenant));
                self.stale.all_policies = true;
            } else if changed {
                self.stale.all_bridges |= self.inputs.is_sender(&name);
                self.stale.plans.insert(Subject::Tenant(name));
            }
        }
    }
}
