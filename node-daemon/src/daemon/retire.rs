//! What the daemon does in place of converging while it is to enforce nothing: when Postern is being uninstalled, when
//! an administrator has switched the node off, or when the node's network or kernel is one that rules cannot work on.

use std::time::Instant;

use postern_crds::internal::{Feature, Subject};

use super::Daemon;
use crate::cleanup::clean_up;
use crate::intent::ENFORCEMENT_ANNOTATION;
use crate::nft::NF_TABLES_OPTION;
use crate::pods::Findings;

const ALL_FEATURES: [Feature; 5] =
    [Feature::Pods, Feature::Addresses, Feature::Gateway, Feature::Federation, Feature::Names];

impl Daemon<'_> {
    /// Why this node is to enforce nothing although Postern is installed, as `CAUSE: REMEDY`.
    pub(super) fn reason_to_lift(&self) -> Option<String> {
        if self.intent.is_switched_off() {
            return Some(format!("enforcement is switched off: remove the Node's annotation {ENFORCEMENT_ANNOTATION}"));
        }
        if !self.missing_kernel_options.is_empty() {
            let options = self.missing_kernel_options.join(", ");
            return Some(format!("the kernel lacks {options}: load its module, or use a kernel that has it"));
        }
        self.surroundings.pods.node_bypass()
    }

    /// Postern is being uninstalled.
    pub(super) fn retire(&mut self, now: Instant) {
        self.stand_down("Postern is being uninstalled", now);
        self.report.applied_through = self.intent.plans.newest().unwrap_or(0);
        self.report.retired = true;
    }

    /// Traffic flows as without Postern, and the report gives `reason` for every feature.
    pub(super) fn lift(&mut self, reason: &str, now: Instant) {
        self.stand_down(reason, now);
        self.report.gaps = ALL_FEATURES.map(|feature| (feature, reason.to_owned())).into();
        (self.report.applied_through, self.report.retired) = (self.intent.mark, false);
    }

    /// Removes all that is Postern's from the node. The next round that converges adopts the kernel as on a first start.
    fn stand_down(&mut self, reason: &str, now: Instant) {
        (self.listener, self.denials, self.report.wireguard) = (None, None, None);
        self.sweeper.cancel();
        self.awaited.clear();
        self.released.clear();
        self.findings = Findings::default();
        self.intent.expire(jiff::Timestamp::now());
        self.setbacks.keep_only_the_clusters();
        let is_due = std::mem::take(&mut self.intent.stale).contains(&Subject::Cluster)
            || self.setbacks.due(now).next().is_some();
        if self.has_stood_down && !is_due {
            return;
        }
        (self.has_stood_down, self.inherited, self.intent.has_old_daemons) = (true, None, false);
        self.saver.cancel();
        self.enforcer.distrust();
        // Such a kernel has never had anything of ours, and could not even list its tables.
        if self.missing_kernel_options.contains(&NF_TABLES_OPTION) {
            return;
        }
        match clean_up(self.enforcer.kernel_and_world().0, &mut self.network, &self.settings.folders) {
            Ok(()) => {
                tracing::info!(reason, "nothing of Postern's is left on this node");
                self.setbacks.succeeded(&Subject::Cluster);
            }
            Err(error) => self.setbacks.failed(Subject::Cluster, format!("cleaning up: {error:#}"), now),
        }
    }
}
