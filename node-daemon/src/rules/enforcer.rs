//! Puts updates in force: all in one transaction if the kernel takes it, else each as far as it can go alone.

mod fallback;
mod impact;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use postern_crds::internal::Subject;

use self::fallback::needs;
pub use self::impact::FollowUp;
use self::impact::{Churn, StaleLearnt};
use crate::dns::{DnsCache, Learning};
use crate::place::Place;
use crate::rules::applied::{AppliedState, Update};
use crate::rules::nft::{Item, Ledger, Nftables, Proposal, Refusal, Set};
use crate::rules::sweep::SweepScope;
use crate::rules::tables::{self, Demand, Part};

/// The subjects that are not in force, each with the transaction's refusal.
pub type Failures = BTreeMap<Subject, Arc<Refusal>>;

/// After every call, [`Self::applied`] is exactly what the kernel enforces. A subject whose update the kernel refuses
/// keeps its old state or gets a stricter one, and no other subject is held up by it.
pub struct Enforcer {
    place: Place,
    kernel: Nftables,
    /// What is in force.
    applied: AppliedState,
    ledger: Ledger<Part>,
    learning: Arc<Learning>,
    /// The tenants whose learnt addresses the kernel has refused. Only their own next change sends them again, so
    /// that a lasting refusal fails nobody else.
    refused_learners: BTreeSet<String>,
    adopted: bool,
    follow_up: FollowUp,
}

impl Enforcer {
    /// For applying rules when nothing has been learnt.
    pub fn new(kernel: Nftables) -> Self {
        Self::with_cache(kernel, DnsCache::default())
    }

    pub fn with_cache(kernel: Nftables, cache: DnsCache) -> Self {
        let learning = Arc::new(Learning::new(kernel.committer(), cache));
        Self::at(Place::NODE, kernel, learning)
    }

    /// A pod's shares the node's `learning`, which must be told when the pod has gone.
    pub fn at(place: Place, kernel: Nftables, learning: Arc<Learning>) -> Self {
        learning.reset(place, kernel.committer());
        Self {
            place,
            learning,
            refused_learners: BTreeSet::new(),
            kernel,
            applied: AppliedState::default(),
            ledger: Ledger::default(),
            adopted: false,
            follow_up: FollowUp::default(),
        }
    }

    pub fn applied(&self) -> &AppliedState {
        &self.applied
    }

    pub fn learning(&self) -> &Arc<Learning> {
        &self.learning
    }

    /// Takes in what the listener's thread has to tell. Returns the tenants whose addresses the kernel has refused.
    pub fn take_learning_failures(&mut self) -> Failures {
        let news = self.learning.take_news();
        for tenant in news.reopened.iter().filter_map(|name| self.applied.tenants.get(name)) {
            self.follow_up.deferred_sweep.extend(tenant.residents().collect());
        }
        let in_force = self.learning.applied();
        self.follow_up.deferred_sweep.pods.extend(news.reopened.iter().flat_map(|name| in_force.pods_of(name)));
        self.refused_learners.extend(news.failures.keys().cloned());
        news.failures.into_iter().map(|(tenant, refusal)| (Subject::Tenant(tenant), refusal)).collect()
    }

    pub fn kernel_and_state(&mut self) -> (&mut Nftables, &AppliedState) {
        (&mut self.kernel, &self.applied)
    }

    pub fn has_set(&self, set: &Arc<Set>) -> bool {
        self.ledger.holds(&Item::Set(Arc::clone(set)))
    }

    /// Until this is true, [`Self::apply`] must be given every subject: what is missing would be removed.
    pub fn has_adopted(&self) -> bool {
        self.adopted
    }

    /// Stops trusting that the kernel holds what was put there.
    pub fn force_resync(&mut self) {
        self.adopted = false;
        self.learning.reset(self.place, self.kernel.committer());
    }

    /// What the changes since the last call leave to be done.
    pub fn take_follow_up(&mut self) -> FollowUp {
        std::mem::take(&mut self.follow_up)
    }

    pub fn apply(&mut self, updates: Vec<Update>) -> Failures {
        let mut failures = Failures::new();
        let updates = if self.adopted { updates } else { self.adopt(updates, &mut failures) };
        let mut refused = self.settle(updates, &mut failures);
        for step in [fallback::without_new_allowlist, fallback::last_resort] {
            let stricter = refused.iter().filter_map(|update| step(update, &self.applied)).collect();
            let mut further = Failures::new();
            refused = self.settle(stricter, &mut further);
            failures.extend(further.remove_entry(&Subject::Cluster));
        }
        failures
    }

    /// Takes over whatever an earlier daemon left, in one transaction. A part of the updates would take the other
    /// parts out of force, so what cannot be applied is replaced by something stricter. Returns what is still to do.
    fn adopt(&mut self, mut updates: Vec<Update>, failures: &mut Failures) -> Vec<Update> {
        (self.applied, self.ledger) = Default::default();
        let mut postponed = Vec::new();
        while let Err(refusal) = self.attempt(&updates) {
            let mut changed = false;
            for update in &mut updates {
                let stricter = match refusal.foreign_table() {
                    Some(table) if needs(update, table) => {
                        failures.insert(update.subject(), Arc::clone(&refusal));
                        fallback::without_own_table(update)
                    }
                    None => fallback::closed(update).inspect(|_| postponed.push(update.clone())),
                    Some(_) => None,
                };
                changed |= stricter.is_some();
                *update = stricter.unwrap_or_else(|| update.clone());
            }
            if !changed {
                *failures = Failures::from([(Subject::Cluster, Arc::clone(&refusal))]);
                return Vec::new();
            }
        }
        self.adopted = true;
        self.follow_up = FollowUp { sweep: SweepScope::everyone(), network: true, ..FollowUp::default() };
        postponed
    }

    /// Applies as many of the updates as it can, and returns the others.
    fn settle(&mut self, mut updates: Vec<Update>, failures: &mut Failures) -> Vec<Update> {
        if updates.is_empty() || !self.adopted {
            return Vec::new();
        }
        let Err(refusal) = self.attempt(&updates) else { return Vec::new() };
        if refusal.suggests_drift() {
            self.force_resync();
            failures.insert(Subject::Cluster, Arc::clone(&refusal));
            return Vec::new();
        }
        // Halving would find those that need a foreign table too, but at two transactions each.
        let alone = updates.len() == 1;
        let guilty = |update: &mut Update| alone || refusal.foreign_table().is_some_and(|table| needs(update, table));
        let mut refused: Vec<Update> = updates.extract_if(.., guilty).collect();
        failures.extend(refused.iter().map(|update| (update.subject(), Arc::clone(&refusal))));
        let second_half = updates.split_off(if refused.is_empty() { updates.len() / 2 } else { 0 });
        refused.extend(self.settle(updates, failures));
        refused.extend(self.settle(second_half, failures));
        refused
    }

    /// All of the updates, or none.
    fn attempt(&mut self, updates: &[Update]) -> Result<(), Arc<Refusal>> {
        let demand = Demand::of(&self.applied);
        let undo: Vec<Update> = updates.iter().map(|update| self.applied.swap(update.clone())).collect();
        let mut parts = impact::stale_parts(&self.applied, &undo);
        if Demand::of(&self.applied) != demand {
            parts.insert(Part::Shared);
        }
        let result = self.commit(parts, &undo);
        if result.is_ok() {
            for old in &undo {
                self.follow_up.add(&self.applied, old);
            }
        } else {
            for old in undo.into_iter().rev() {
                self.applied.swap(old);
            }
        }
        result.map_err(Arc::new)
    }

    fn commit(&mut self, parts: BTreeSet<Part>, undo: &[Update]) -> Result<(), Refusal> {
        let mut proposal = Proposal::default();
        for (owner, Churn { lost, gained }) in impact::churn(&self.applied, undo, &parts) {
            let [lost, gained] = [lost, gained].map(|members| tables::render_members(&owner, &members, &self.applied));
            self.ledger.amend(&mut proposal, Part::Groups(owner), &lost, &gained);
        }
        for part in parts {
            let fragment = tables::render(&part, &self.applied);
            self.ledger.propose(&mut proposal, part, fragment);
        }
        let mut changes = self.ledger.changes(&mut proposal);
        let mut refilled = if self.adopted { impact::stale_learnt(&self.applied, undo) } else { StaleLearnt::Everyone };
        let is_changed =
            |tenant: &&String| undo.iter().any(|it| matches!(it, Update::Tenant(name, _) if name == *tenant));
        refilled.extend(self.refused_learners.iter().filter(is_changed));
        let moved = impact::moved_services(&self.applied, undo);
        let refill = self.learning.refill(self.place, &self.applied, |it| refilled.contains(it), &moved, &mut changes);
        let changes = if self.adopted { changes } else { self.kernel.against_present(changes)? };
        self.kernel.commit(&changes)?;
        refill.commit(&self.applied, undo.iter().map(Update::subject), |tenant| refilled.contains(tenant));
        tracing::debug!(added = changes.added.len(), removed = changes.removed.len(), "committed");
        drop(changes);
        self.refused_learners.retain(|tenant| !refilled.contains(tenant));
        self.ledger.commit(proposal);
        Ok(())
    }
}
