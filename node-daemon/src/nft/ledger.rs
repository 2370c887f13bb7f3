//! What is in force, and what a change of it comes to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::item::{Chain, Fragment, Item, Table};
use super::rule::Rule;

/// One transaction. Each list is in the order of [`Item`].
#[derive(Debug, Default)]
pub struct Changes {
    /// Tables that another process left behind, and that become ours.
    pub claimed: Vec<Table>,
    /// Chains that lose all their rules. A rule is never removed alone.
    pub flushed: BTreeSet<Arc<Chain>>,
    pub removed: Vec<Arc<Item>>,
    pub added: Vec<Arc<Item>>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.claimed.is_empty() && self.flushed.is_empty() && self.removed.is_empty() && self.added.is_empty()
    }
}

/// New fragments for some parts, which are not in force yet.
pub struct Proposal<P> {
    parts: Vec<(P, Box<[Arc<Item>]>)>,
    /// By how many fragments more, or fewer, each item would be held.
    shifts: BTreeMap<Arc<Item>, i32>,
}

impl<P> Default for Proposal<P> {
    fn default() -> Self {
        Self { parts: Vec::new(), shifts: BTreeMap::new() }
    }
}

/// The fragments in force, each under the name of the part that it was made for.
pub struct Ledger<P> {
    parts: BTreeMap<P, Box<[Arc<Item>]>>,
    holders: BTreeMap<Arc<Item>, i32>,
}

impl<P> Default for Ledger<P> {
    fn default() -> Self {
        Self { parts: BTreeMap::new(), holders: BTreeMap::new() }
    }
}

impl<P: Ord> Ledger<P> {
    pub fn parts(&self, range: impl RangeBounds<P>) -> impl Iterator<Item = &P> {
        self.parts.range(range).map(|(part, _)| part)
    }

    pub fn holds(&self, item: &Item) -> bool {
        self.holders.contains_key(item)
    }

    /// Adds to `proposal` that `fragment` replaces what `part` has now. A part is proposed at most once.
    pub fn propose(&self, proposal: &mut Proposal<P>, part: P, fragment: Fragment) {
        let mut before = self.parts.get(&part).into_iter().flatten().peekable();
        let mut items = Vec::with_capacity(fragment.0.len());
        for item in fragment.0 {
            while let Some(gone) = before.next_if(|old| ***old < item) {
                *proposal.shifts.entry(Arc::clone(gone)).or_default() -= 1;
            }
            items.push(before.next_if(|old| ***old == item).cloned().unwrap_or_else(|| {
                let known = self.holders.get_key_value(&item).map(|(known, _)| Arc::clone(known));
                let shift = proposal.shifts.entry(known.unwrap_or_else(|| Arc::new(item)));
                let shared = Arc::clone(shift.key());
                *shift.or_default() += 1;
                shared
            }));
        }
        before.for_each(|gone| *proposal.shifts.entry(Arc::clone(gone)).or_default() -= 1);
        proposal.parts.push((part, items.into()));
    }

    /// The least that turns what is in force into what is proposed.
    pub fn changes(&self, proposal: &Proposal<P>) -> Changes {
        let mut changes = Changes::default();
        let mut rewritten = BTreeSet::new();
        let mut rules = BTreeSet::new();
        for (item, shift) in &proposal.shifts {
            let before = self.holders.get(item).copied().unwrap_or(0);
            let exists = before + shift > 0;
            match item.as_ref() {
                _ if exists == (before > 0) => {}
                Item::Rule { chain, .. } => {
                    rewritten.insert(chain);
                    rules.extend(exists.then_some(item));
                }
                _ if exists => changes.added.push(Arc::clone(item)),
                _ => changes.removed.push(Arc::clone(item)),
            }
        }
        for chain in rewritten {
            for (rule, holders) in self.rules_of(chain) {
                changes.flushed.insert(Arc::clone(chain));
                rules.extend((holders + proposal.shifts.get(rule).unwrap_or(&0) > 0).then_some(rule));
            }
        }
        changes.added.extend(rules.into_iter().cloned());
        changes
    }

    fn rules_of<'a>(&'a self, of: &'a Arc<Chain>) -> impl Iterator<Item = (&'a Arc<Item>, &'a i32)> {
        let first = Item::Rule { chain: Arc::clone(of), rank: 0, rule: Rule::new() };
        let from_first = self.holders.range::<Item, _>(first..);
        from_first.take_while(move |(item, _)| matches!(item.as_ref(), Item::Rule { chain, .. } if chain == of))
    }

    /// Records that the kernel has taken the proposal.
    pub fn commit(&mut self, proposal: Proposal<P>) {
        for (item, shift) in proposal.shifts {
            let holders = self.holders.entry(Arc::clone(&item)).or_default();
            *holders += shift;
            if *holders == 0 {
                self.holders.remove(&item);
            }
        }
        for (part, items) in proposal.parts {
            if items.is_empty() {
                self.parts.remove(&part);
            } else {
                self.parts.insert(part, items);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nft::{Field, SetKind};

    fn user(uid: u32) -> Fragment {
        let (mut fragment, users) = (Fragment::default(), Table::Egress.set("users", SetKind::Keys, &[Field::Uid]));
        fragment.rule(&Table::Egress.chain("shared"), 0, Rule::new().lookup([Field::Uid], &users).accept());
        fragment.key(&users, uid.to_ne_bytes());
        fragment
    }

    fn change(ledger: &mut Ledger<u8>, part: u8, fragment: Fragment) -> (usize, usize, usize) {
        let mut proposal = Proposal::default();
        ledger.propose(&mut proposal, part, fragment);
        let changes = ledger.changes(&proposal);
        ledger.commit(proposal);
        (changes.added.len(), changes.flushed.len(), changes.removed.len())
    }

    #[test]
    fn shared_items_come_with_the_first_part_and_go_with_the_last() {
        let mut ledger = Ledger::default();
        assert_eq!(change(&mut ledger, 1, user(1)), (5, 0, 0));
        assert_eq!(change(&mut ledger, 2, user(2)), (1, 0, 0));
        assert_eq!(change(&mut ledger, 2, user(2)), (0, 0, 0));
        assert_eq!(change(&mut ledger, 1, Fragment::default()), (0, 0, 1));
        assert_eq!(change(&mut ledger, 2, Fragment::default()), (0, 1, 4));
        assert!(!ledger.holds(&Item::Table(Table::Egress)));
    }
}
