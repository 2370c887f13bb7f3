//! Puts updates in force: all in one transaction if the kernel takes it, else each as far as it can go alone.

mod fallback;
mod impact;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::Subject;

use self::fallback::needs;
pub use self::impact::{FollowUp, Suspects};
use crate::dns::Names;
use crate::nft::{Item, Kernel, Ledger, Proposal, Refusal, Set};
use crate::tables::{self, Part};
use crate::world::{Update, World};

/// The subjects that are not in force, each with the reason.
pub type Failures = BTreeMap<Subject, String>;

pub struct Enforcer {
    kernel: Kernel,
    /// What is in force.
    world: World,
    ledger: Ledger<Part>,
    adopted: bool,
    follow_up: FollowUp,
}

impl Enforcer {
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            world: World::default(),
            ledger: Ledger::default(),
            adopted: false,
            follow_up: FollowUp::default(),
        }
    }

    pub fn world(&self) -> &World {
        &self.world
    }

    pub fn kernel_and_world(&mut self) -> (&mut Kernel, &World) {
        (&mut self.kernel, &self.world)
    }

    pub fn has_set(&self, set: &Arc<Set>) -> bool {
        self.ledger.holds(&Item::Set(Arc::clone(set)))
    }

    /// Until this is true, [`Self::apply`] must be given every subject: what is missing would be removed.
    pub fn has_adopted(&self) -> bool {
        self.adopted
    }

    /// Stops trusting that the kernel holds what was put there.
    pub fn distrust(&mut self) {
        self.adopted = false;
    }

    /// What the changes since the last call leave to be done.
    pub fn take_follow_up(&mut self) -> FollowUp {
        std::mem::take(&mut self.follow_up)
    }

    pub fn apply(&mut self, updates: Vec<Update>, names: &Names) -> Failures {
        let mut failures = Failures::new();
        let updates = if self.adopted { updates } else { self.adopt(updates, names, &mut failures) };
        let mut refused = self.settle(updates, names, &mut failures);
        for step in [fallback::without_new_allowlist, fallback::last_resort] {
            let stricter = refused.iter().filter_map(|update| step(update, &self.world)).collect();
            let mut further = Failures::new();
            refused = self.settle(stricter, names, &mut further);
            failures.extend(further.remove_entry(&Subject::Cluster));
        }
        failures
    }

    /// Brings these learnt addresses of these tenants up to date.
    pub fn apply_names(&mut self, changed: BTreeSet<(String, IpAddr)>, names: &Names) -> Result<(), Refusal> {
        self.commit(changed.into_iter().map(|(tenant, address)| Part::Learnt(tenant, address)).collect(), names)
    }

    /// Takes over whatever an earlier daemon left, in one transaction. A part of the updates would take the other
    /// parts out of force, so what cannot be applied is replaced by something stricter. Returns what is still to do.
    fn adopt(&mut self, mut updates: Vec<Update>, names: &Names, failures: &mut Failures) -> Vec<Update> {
        (self.world, self.ledger) = Default::default();
        let mut postponed = Vec::new();
        while let Err(refusal) = self.attempt(&updates, names) {
            let mut changed = false;
            for update in &mut updates {
                let stricter = match refusal.foreign_table() {
                    Some(table) if needs(update, table) => {
                        failures.insert(update.subject(), refusal.to_string());
                        fallback::without_own_table(update)
                    }
                    None => fallback::closed(update).inspect(|_| postponed.push(update.clone())),
                    Some(_) => None,
                };
                changed |= stricter.is_some();
                *update = stricter.unwrap_or_else(|| update.clone());
            }
            if !changed {
                *failures = Failures::from([(Subject::Cluster, refusal.to_string())]);
                return Vec::new();
            }
        }
        (self.adopted, self.follow_up) = (true, FollowUp { sweep: Suspects::Anyone, network: true });
        postponed
    }

    /// Applies as many of the updates as it can, and returns the others.
    fn settle(&mut self, mut updates: Vec<Update>, names: &Names, failures: &mut Failures) -> Vec<Update> {
        if updates.is_empty() || !self.adopted {
            return Vec::new();
        }
        let Err(refusal) = self.attempt(&updates, names) else { return Vec::new() };
        if refusal.suggests_drift() {
            self.distrust();
            failures.insert(Subject::Cluster, refusal.to_string());
            return Vec::new();
        }
        // Halving would find those that need a foreign table too, but at two transactions each.
        let alone = updates.len() == 1;
        let guilty = |update: &mut Update| alone || refusal.foreign_table().is_some_and(|table| needs(update, table));
        let mut refused: Vec<Update> = updates.extract_if(.., guilty).collect();
        failures.extend(refused.iter().map(|update| (update.subject(), refusal.to_string())));
        let second_half = updates.split_off(if refused.is_empty() { updates.len() / 2 } else { 0 });
        refused.extend(self.settle(updates, names, failures));
        refused.extend(self.settle(second_half, names, failures));
        refused
    }

    /// All of the updates, or none.
    fn attempt(&mut self, updates: &[Update], names: &Names) -> Result<(), Refusal> {
        let undo: Vec<Update> = updates.iter().map(|update| self.world.swap(update.clone())).collect();
        let result = self.commit(impact::stale_parts(&self.world, &self.ledger, &undo, names), names);
        if result.is_ok() {
            undo.iter().for_each(|old| self.follow_up.add(&self.world, old));
        } else {
            undo.into_iter().rev().for_each(|old| drop(self.world.swap(old)));
        }
        result
    }

    fn commit(&mut self, parts: BTreeSet<Part>, names: &Names) -> Result<(), Refusal> {
        let mut proposal = Proposal::default();
        for part in parts {
            let names =
                if let Part::Learnt(tenant, address) = &part { names.current(tenant, *address) } else { Vec::new() };
            let fragment = tables::render(&part, &self.world, &names);
            self.ledger.propose(&mut proposal, part, fragment);
        }
        let changes = self.ledger.changes(&mut proposal);
        let changes = if self.adopted { changes } else { self.kernel.against_present(changes)? };
        self.kernel.commit(&changes)?;
        tracing::debug!(added = changes.added.len(), removed = changes.removed.len(), "committed");
        drop(changes);
        self.ledger.commit(proposal);
        Ok(())
    }
}
