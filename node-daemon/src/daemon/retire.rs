//! What the daemon does in place of converging while Postern is being uninstalled.

use std::time::Instant;

use postern_crds::internal::Subject;

use super::Daemon;
use super::converge::INSPECTION;
use crate::cleanup::clean_up;

impl Daemon<'_> {
    /// A later Plan that is not retired is adopted as on a first start.
    pub(super) fn retire(&mut self, now: Instant) {
        (self.listener, self.denials, self.next_inspection) = (None, None, now + INSPECTION);
        self.sweeper.cancel();
        self.awaited.clear();
        self.intent.expire(jiff::Timestamp::now());
        self.setbacks.keep_only_the_clusters();
        if self.intent.stale.remove(&Subject::Cluster) || self.setbacks.due(now).next().is_some() {
            self.saver.cancel();
            self.enforcer.distrust();
            match clean_up(self.enforcer.kernel_and_world().0, &mut self.network, &self.settings.folders) {
                Ok(()) => {
                    tracing::info!("Postern is being uninstalled, and nothing of it is left on this node");
                    self.setbacks.succeeded(&Subject::Cluster);
                }
                Err(error) => self.setbacks.failed(Subject::Cluster, format!("cleaning up: {error:#}"), now),
            }
        }
        self.report.applied_through = self.intent.plans.newest().unwrap_or(0);
        (self.report.retired, self.report.wireguard) = (true, None);
    }
}
