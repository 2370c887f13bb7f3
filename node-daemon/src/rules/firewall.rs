//! The rules in force, with all that has to happen when they change.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use jiff::Timestamp;
use postern_crds::internal::Subject;

use super::applied::{AppliedState, Update};
use super::enforcer::{Enforcer, Failures, FollowUp};
use super::inherited::Inherited;
use super::nft::Nftables;
use super::pod_rules::{BypassingPod, PodRules};
use super::saved::{self, Restored, Restrictions, Saver};
use super::sweep::{SweepScope, Sweeper};
use crate::desired::DesiredState;
use crate::dns::{DnsCache, Learning, Limits};
use crate::host::pods::PodAddresses;
use crate::metrics::Metrics;
use crate::place::Place;
use crate::settings::Settings;

#[derive(Debug, thiserror::Error)]
pub enum SweepError {
    #[error("judging open connections: {0}")]
    Judging(io::Error),
    #[error("marking the connections of pods that have gone: {0}")]
    Disowning(io::Error),
}

/// What [`Firewall::finish_change`] leaves to its caller.
pub struct Finished {
    pub sweep: Result<(), SweepError>,
    /// Whether devices, addresses or routes have to follow.
    pub needs_network_sync: bool,
}

/// It starts with whatever rules the kernel holds. Its first [`Self::apply`] *adopts* the kernel: it replaces those rules
/// in one transaction, and from then on [`Self::applied`] says exactly what is in force. A change counts as in force only
/// when [`Self::finish_change`] has succeeded too.
pub struct Firewall {
    enforcer: Enforcer,
    pods: PodRules,
    /// What the pods' last changes leave to be done.
    pods_follow_up: FollowUp,
    sweeper: Sweeper,
    saver: Saver,
    /// Present while the kernel holds rules that a predecessor made.
    inherited: Option<Inherited>,
    /// Addresses whose pods have gone, and whose connections are still to be marked.
    released: BTreeSet<IpAddr>,
    metrics: Metrics,
}

impl Firewall {
    /// Changes the kernel only to restore the saved rules after a reboot.
    pub fn open(kernel: Nftables, settings: &Settings, metrics: Metrics) -> anyhow::Result<Self> {
        let (folders, per_tenant) = (&settings.folders, settings.dns_max_addresses_per_tenant as usize);
        let limits = Limits { grace_seconds: settings.dns_grace_seconds, per_tenant };
        let mut enforcer = Enforcer::with_cache(kernel, DnsCache::load(folders, limits, Timestamp::now().as_second()));
        let restored = saved::restore(&mut enforcer, &folders.saved());
        let has_rules = matches!(restored, Ok(Restored::Done | Restored::NotNeeded));
        match restored {
            Ok(Restored::Done) => tracing::info!("the saved rules are in force"),
            Ok(Restored::Ignored(reason)) => tracing::warn!("{reason}"),
            Ok(Restored::NotNeeded | Restored::NothingSaved) => {}
            Err(error) => tracing::warn!(error = format!("{error:#}"), "restoring the saved rules failed"),
        }
        Ok(Self {
            enforcer,
            pods: PodRules::default(),
            pods_follow_up: FollowUp::default(),
            sweeper: Sweeper::open().context("opening connection tracking")?,
            saver: Saver::new(folders.saved()),
            inherited: has_rules.then(|| Inherited::new(Restrictions::load(&folders.saved()))),
            released: BTreeSet::new(),
            metrics,
        })
    }

    pub fn has_adopted(&self) -> bool {
        self.enforcer.has_adopted()
    }

    pub fn has_inherited_rules(&self) -> bool {
        self.inherited.is_some()
    }

    pub fn applied(&self) -> &AppliedState {
        self.enforcer.applied()
    }

    pub fn learning(&self) -> &Arc<Learning> {
        self.enforcer.learning()
    }

    pub fn kernel_and_state(&mut self) -> (&mut Nftables, &AppliedState) {
        self.enforcer.kernel_and_state()
    }

    /// The same in any place. `None` for a pod that has no rules.
    pub fn kernel_and_state_at(&mut self, place: Place) -> Option<(&mut Nftables, &AppliedState)> {
        let enforcer = if place == Place::NODE { &mut self.enforcer } else { self.pods.enforcer_mut(place)? };
        Some(enforcer.kernel_and_state())
    }

    pub fn enforcer_at(&self, place: Place) -> Option<&Enforcer> {
        if place == Place::NODE { Some(&self.enforcer) } else { self.pods.enforcer(place) }
    }

    pub fn pods(&self) -> &PodRules {
        &self.pods
    }

    /// Whether the rules that a predecessor made may have concerned this namespace's pods.
    pub fn may_have_restricted(&self, namespace: &str) -> bool {
        self.inherited.as_ref().is_some_and(|inherited| inherited.may_concern(namespace))
    }

    /// When a sweep or a save is due.
    pub fn next_due(&self) -> Option<Instant> {
        self.sweeper.due().into_iter().chain(self.saver.due()).min()
    }

    /// The next [`Self::apply`] adopts the kernel again, and so must be given every subject.
    pub fn force_resync(&mut self) {
        self.enforcer.force_resync();
    }

    /// Changes the node's rules, and then those of `pods`.
    pub fn apply(&mut self, updates: Vec<Update>, pods: &BTreeMap<Place, BypassingPod>) -> Failures {
        if !self.has_adopted() {
            self.metrics.resyncs.inc();
        }
        let mut failures = self.enforcer.apply(updates.clone());
        self.pods.note_outcome(updates, &failures);
        if self.has_adopted() {
            self.inherited = None;
            let (in_pods, follow_up) = self.pods.follow(pods, &mut self.enforcer, &mut self.sweeper);
            self.pods_follow_up = follow_up;
            failures.extend(in_pods);
        }
        failures
    }

    /// See [`PodRules::find_flushed`].
    pub fn find_flushed_pods(&mut self) -> BTreeSet<String> {
        self.pods.find_flushed()
    }

    /// Judges the open connections that the last changes concern, or with `check_all` every one.
    pub fn finish_change(&mut self, check_all: bool, now: Instant) -> Finished {
        self.saver.note_change(now);
        let (mut follow_up, in_pods) = (self.enforcer.take_follow_up(), std::mem::take(&mut self.pods_follow_up));
        follow_up.sweep.extend(in_pods.sweep);
        follow_up.deferred_sweep.extend(in_pods.deferred_sweep);
        if check_all {
            follow_up.sweep = SweepScope::everyone();
            follow_up.sweep.pods.extend(self.pods.enforcers().map(|(place, _)| place));
        }
        let mut sweep = Ok(());
        if self.has_adopted() {
            sweep = self.sweep(follow_up.sweep);
            self.sweeper.defer(follow_up.deferred_sweep, now);
        }
        Finished { sweep, needs_network_sync: follow_up.network }
    }

    /// The tenants whose learnt addresses the kernel has refused since the last call.
    pub fn take_learning_failures(&mut self) -> Failures {
        let failures = self.enforcer.take_learning_failures();
        for subject in failures.keys() {
            if let Subject::Tenant(tenant) = subject {
                self.pods.force_resync(tenant);
            }
        }
        failures
    }

    /// Gives the sweep in the background what is due, and takes in what it has found.
    pub fn advance_background_sweep(&mut self, now: Instant) -> Result<(), SweepError> {
        self.sweeper.defer(self.enforcer.take_follow_up().deferred_sweep, now);
        let swept = self.sweeper.advance(&mut self.enforcer, Instant::now());
        self.count(swept)
    }

    /// Notes addresses whose pods have gone.
    pub fn release(&mut self, addresses: impl IntoIterator<Item = IpAddr>) {
        self.released.extend(addresses);
    }

    /// The next pod on a released address must not inherit what the last one was allowed.
    pub fn disown_released(&mut self) -> Result<(), SweepError> {
        if !self.released.is_empty() {
            self.sweeper.disown(&self.released).map_err(SweepError::Disowning)?;
            self.released.clear();
        }
        Ok(())
    }

    /// Until the inherited rules can be replaced, lets the pods through them that no restriction concerns.
    pub fn admit_to_inherited_rules(&mut self, pods: &PodAddresses, desired: &DesiredState) {
        let Some(inherited) = &mut self.inherited else { return };
        let (kernel, _) = self.enforcer.kernel_and_state();
        if let Err(error) = inherited.admit_unrestricted(pods, desired, kernel) {
            tracing::warn!(%error, "adding pods to the inherited rules failed");
        }
    }

    /// Drops all work that is pending and all that is believed of the kernel, since its tables are about to be removed.
    pub fn reset(&mut self) {
        self.cancel_sweeps();
        self.pods.release_all(&self.enforcer, &mut self.sweeper);
        self.inherited = None;
        self.saver.cancel();
        self.force_resync();
    }

    pub fn cancel_sweeps(&mut self) {
        self.sweeper.cancel();
        self.released.clear();
    }

    pub fn save_if_due(&mut self, now: Instant) {
        if self.has_adopted() {
            self.saver.save_if_due(self.enforcer.applied(), now);
        } else {
            self.saver.cancel();
        }
    }

    /// The rules stay in force.
    pub fn close(mut self) {
        if self.has_adopted() {
            self.saver.flush(self.enforcer.applied());
        }
    }

    fn sweep(&mut self, scope: SweepScope) -> Result<(), SweepError> {
        self.disown_released()?;
        let swept = self.sweeper.sweep(scope, &mut self.enforcer, Instant::now());
        self.count(swept)
    }

    fn count(&self, swept: io::Result<Option<u64>>) -> Result<(), SweepError> {
        if let Some(cut) = swept.map_err(SweepError::Judging)? {
            self.metrics.sweeps.inc();
            self.metrics.cut_connections.inc_by(cut);
        }
        Ok(())
    }
}
