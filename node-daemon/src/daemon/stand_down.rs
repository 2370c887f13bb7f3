//! The round of a daemon that is to enforce nothing: Postern is being uninstalled, an administrator has switched the
//! node off, or the node's network or kernel is one that rules cannot work on.

use std::time::Instant;

use jiff::Timestamp;
use postern_crds::internal::{Gap, Subject};

use super::Daemon;
use super::cleanup::clean_up;
use crate::desired::ENFORCEMENT_ANNOTATION;
use crate::report::Failure;
use crate::rules::nft::NF_TABLES_OPTION;

impl Daemon<'_> {
    /// Why this node is to enforce nothing although Postern is installed.
    pub(super) fn reason_not_to_enforce(&self) -> Option<Gap> {
        if self.desired.is_switched_off() {
            let remedy = format!("remove the Node's annotation {ENFORCEMENT_ANNOTATION}");
            return Some(Gap::new("enforcement is switched off", remedy));
        }
        if !self.host.missing_kernel_options().is_empty() {
            let options = self.host.missing_kernel_options().join(", ");
            return Some(Gap::new(
                format!("the kernel lacks {options}"),
                "load its module, or use a kernel that has it",
            ));
        }
        self.host.pods().node_bypass()
    }

    /// Postern is being uninstalled.
    pub(super) fn retire(&mut self, now: Instant) {
        self.stand_down("Postern is being uninstalled", now);
        self.reporter.set_retired(self.desired.plans.newest().unwrap_or(0));
    }

    /// Traffic flows as without Postern, and the report gives `reason` for every feature.
    pub(super) fn stop_enforcing(&mut self, reason: &Gap, now: Instant) {
        self.stand_down(&reason.to_string(), now);
        self.reporter.set_not_enforcing(self.desired.version(), reason);
    }

    /// Removes all that is Postern's from the node. The next round that enforces adopts the kernel as on a first start.
    fn stand_down(&mut self, reason: &str, now: Instant) {
        // Nothing may stay due, or the loop would spin.
        self.readers.stop();
        self.firewall.cancel_sweeps();
        self.roster_waits.clear();
        self.host.forget_findings();
        self.desired.expire(Timestamp::now());
        self.retries.keep_only_the_clusters();
        let is_due = self.desired.take_stale().contains(&Subject::Cluster) || self.retries.due(now).next().is_some();
        if self.has_stood_down && !is_due {
            return;
        }

        self.has_stood_down = true;
        self.desired.forget_old_daemons();
        self.firewall.reset();
        self.paths.reset();
        // Such a kernel has never had anything of ours, and could not even list its tables.
        if self.host.missing_kernel_options().contains(&NF_TABLES_OPTION) {
            return;
        }
        let (kernel, _) = self.firewall.kernel_and_state();
        match clean_up(kernel, &mut self.network, &self.settings.folders) {
            Ok(()) => {
                tracing::info!(reason, "nothing of Postern's is left on this node");
                self.retries.succeeded(&Subject::Cluster);
            }
            Err(error) => self.retries.failed(Subject::Cluster, Failure::CleaningUp(error), now),
        }
    }
}
