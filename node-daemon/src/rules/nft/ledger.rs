//! What is in force, and what a change of it comes to.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::item::{Fragment, Item};
use super::keys::SetKeys;
use super::rule::Rule;
use super::table::{Chain, Set, Table};

/// One transaction. Each list is in the order of [`Item`].
#[derive(Debug, Default)]
pub struct Changes {
    /// Tables that another process left behind, and that become ours.
    pub claimed: Vec<Table>,
    /// Chains that lose all their rules. A rule is never removed alone.
    pub flushed: BTreeSet<Arc<Chain>>,
    pub removed: Vec<Arc<Item>>,
    pub added: Vec<Arc<Item>>,
    pub removed_keys: BTreeMap<Arc<Set>, SetKeys>,
    pub added_keys: BTreeMap<Arc<Set>, SetKeys>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        let items = self.claimed.len() + self.flushed.len() + self.removed.len() + self.added.len();
        items == 0 && self.removed_keys.values().chain(self.added_keys.values()).all(SetKeys::is_empty)
    }
}

/// A fragment that shares its items with all others.
struct Held {
    items: Box<[Arc<Item>]>,
    /// For each set among the items in turn, how many bytes of keys follow, and those in order.
    keys: Box<[u8]>,
}

impl Held {
    fn new(items: Vec<Arc<Item>>, keys: &BTreeMap<Arc<Set>, Vec<u8>>) -> Self {
        let mut packed = Vec::new();
        for bytes in sets(&items).map(|set| keys.get(set).map_or(&[][..], Vec::as_slice)) {
            packed.extend((bytes.len() as u32).to_ne_bytes());
            packed.extend_from_slice(bytes);
        }
        Self { items: items.into(), keys: packed.as_slice().into() }
    }

    fn keys(&self) -> impl Iterator<Item = (&Arc<Set>, &[u8])> {
        sets(&self.items).scan(&*self.keys, |packed, set| {
            let (length, rest) = packed.split_first_chunk()?;
            let (bytes, rest) = rest.split_at_checked(u32::from_ne_bytes(*length) as usize)?;
            *packed = rest;
            Some((set, bytes))
        })
    }
}

fn sets(items: &[Arc<Item>]) -> impl Iterator<Item = &Arc<Set>> {
    items.iter().filter_map(|item| if let Item::Set(set) = item.as_ref() { Some(set) } else { None })
}

/// New fragments for some parts, which are not in force yet.
pub struct Proposal<P> {
    parts: Vec<(P, Held)>,
    /// By how many fragments more, or fewer, each item would be held.
    shifts: BTreeMap<Arc<Item>, i32>,
    /// The keys of the parts' old fragments and of their new ones, until the changes have been worked out.
    exchanged: BTreeMap<Arc<Set>, [Vec<u8>; 2]>,
    /// From then on, all keys of the sets that change.
    keys: Vec<(Arc<Set>, SetKeys)>,
}

impl<P> Default for Proposal<P> {
    fn default() -> Self {
        Self { parts: Vec::new(), shifts: BTreeMap::new(), exchanged: BTreeMap::new(), keys: Vec::new() }
    }
}

#[derive(Clone, Copy)]
enum Side {
    Old,
    New,
}

impl<P> Proposal<P> {
    fn exchange<'a>(&mut self, side: Side, keys: impl Iterator<Item = (&'a Arc<Set>, &'a [u8])>) {
        for (set, bytes) in keys.filter(|(_, bytes)| !bytes.is_empty()) {
            self.exchanged.entry(Arc::clone(set)).or_default()[side as usize].extend_from_slice(bytes);
        }
    }
}

/// The fragments in force, each under the name of the part that it was made for.
pub struct Ledger<P> {
    parts: BTreeMap<P, Held>,
    holders: BTreeMap<Arc<Item>, i32>,
    keys: BTreeMap<Arc<Set>, SetKeys>,
}

impl<P> Default for Ledger<P> {
    fn default() -> Self {
        Self { parts: BTreeMap::new(), holders: BTreeMap::new(), keys: BTreeMap::new() }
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
    pub fn propose(&self, proposal: &mut Proposal<P>, part: P, mut fragment: Fragment) {
        let old = self.parts.get(&part);
        for (set, bytes) in &mut fragment.keys {
            *bytes = SetKeys::new(set.key_length, bytes).into_bytes();
        }
        let new = Held::new(self.shift_items(proposal, old, fragment.items), &fragment.keys);
        proposal.exchange(Side::Old, old.into_iter().flat_map(Held::keys));
        proposal.exchange(Side::New, new.keys());
        proposal.parts.push((part, new));
    }

    /// The same for a part that has nothing but keys, and is given by those that it loses and gains. The keys that stay
    /// are only copied, so a small change of a large set is quick.
    pub fn amend(&self, proposal: &mut Proposal<P>, part: P, lost: &Fragment, gained: &Fragment) {
        let old = self.parts.get(&part);
        let mut held = BTreeMap::from_iter(gained.keys.keys().map(|set| (set, &[][..])));
        held.extend(old.into_iter().flat_map(Held::keys));
        let mut new = Fragment::default();
        for (set, bytes) in held {
            let keys = SetKeys::of_sorted(set.key_length, bytes).minus(&lost.keys_of(set)).plus(&gained.keys_of(set));
            if !keys.is_empty() {
                new.set(set);
                new.keys.insert(Arc::clone(set), keys.into_bytes());
            }
        }
        for (side, fragment) in [(Side::Old, lost), (Side::New, gained)] {
            proposal.exchange(side, fragment.keys.iter().map(|(set, bytes)| (set, bytes.as_slice())));
        }
        let items = self.shift_items(proposal, old, new.items);
        proposal.parts.push((part, Held::new(items, &new.keys)));
    }

    /// Counts the items that a part gives up and takes on, and returns its new ones as all fragments share them.
    fn shift_items(&self, proposal: &mut Proposal<P>, old: Option<&Held>, new: BTreeSet<Item>) -> Vec<Arc<Item>> {
        let mut before = old.into_iter().flat_map(|held| &held.items).peekable();
        let mut items = Vec::with_capacity(new.len());
        for item in new {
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
        for gone in before {
            *proposal.shifts.entry(Arc::clone(gone)).or_default() -= 1;
        }
        items
    }

    /// The least that turns what is in force into what is proposed. It is asked once, of the whole proposal.
    pub fn changes(&self, proposal: &mut Proposal<P>) -> Changes {
        let mut changes = self.changes_of_keys(proposal);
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

    fn changes_of_keys(&self, proposal: &mut Proposal<P>) -> Changes {
        let mut changes = Changes::default();
        for (set, exchanged) in std::mem::take(&mut proposal.exchanged).into_iter().filter(|(_, [old, new])| old != new)
        {
            let ([old, new], none) =
                (exchanged.map(|bytes| SetKeys::new(set.key_length, &bytes)), SetKeys::new(set.key_length, &[]));
            let (lost, gained) = (old.minus(&new), new.minus(&old));
            let before = self.keys.get(&set).unwrap_or(&none);
            let after = before.minus(&lost).plus(&gained);
            changes.removed_keys.insert(Arc::clone(&set), lost.missing_from(&after));
            changes.added_keys.insert(Arc::clone(&set), gained.missing_from(before));
            proposal.keys.push((set, after));
        }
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
        for (set, keys) in proposal.keys {
            if keys.is_empty() {
                self.keys.remove(&set);
            } else {
                self.keys.insert(set, keys);
            }
        }
        for (part, held) in proposal.parts {
            if held.items.is_empty() {
                self.parts.remove(&part);
            } else {
                self.parts.insert(part, held);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::nft::{Field, SetKind};

    fn user(uid: u32) -> Fragment {
        let (mut fragment, users) = (Fragment::default(), Table::Egress.set("users", SetKind::Keys, &[Field::Uid]));
        fragment.rule(&Table::Egress.chain("shared"), 0, Rule::new().lookup([Field::Uid], &users).accept());
        fragment.key(&users, uid.to_ne_bytes());
        fragment
    }

    fn change(ledger: &mut Ledger<u8>, part: u8, fragment: Fragment) -> (usize, usize, usize) {
        let mut proposal = Proposal::default();
        ledger.propose(&mut proposal, part, fragment);
        commit(ledger, proposal)
    }

    fn commit(ledger: &mut Ledger<u8>, mut proposal: Proposal<u8>) -> (usize, usize, usize) {
        let changes = ledger.changes(&mut proposal);
        ledger.commit(proposal);
        let count = |keys: &BTreeMap<Arc<Set>, SetKeys>| keys.values().flat_map(SetKeys::iter).count();
        let (added, removed) = (count(&changes.added_keys), count(&changes.removed_keys));
        (changes.added.len() + added, changes.flushed.len(), changes.removed.len() + removed)
    }

    #[test]
    fn an_amended_part_keeps_a_key_until_it_has_lost_it_as_often_as_it_gained_it() {
        let keys = |uids: &[u32]| {
            let mut fragment = Fragment::default();
            for uid in uids {
                fragment.key(&Table::Egress.set("users", SetKind::Keys, &[Field::Uid]), uid.to_ne_bytes());
            }
            fragment
        };
        let mut ledger = Ledger::default();
        assert_eq!(change(&mut ledger, 1, keys(&[3, 1, 3])), (4, 0, 0));
        for (lost, gained, expected) in [(&[3][..], &[2][..], (1, 0, 0)), (&[3, 1], &[], (0, 0, 2))] {
            let mut proposal = Proposal::default();
            ledger.amend(&mut proposal, 1, &keys(lost), &keys(gained));
            assert_eq!(commit(&mut ledger, proposal), expected);
        }
        assert_eq!(change(&mut ledger, 1, keys(&[2])), (0, 0, 0));
    }

    #[test]
    fn shared_items_come_with_the_first_part_and_go_with_the_last() {
        let mut ledger = Ledger::default();
        assert_eq!(change(&mut ledger, 1, user(1)), (5, 0, 0));
        assert_eq!(change(&mut ledger, 2, user(2)), (1, 0, 0));
        assert_eq!(change(&mut ledger, 2, user(2)), (0, 0, 0));
        assert_eq!(change(&mut ledger, 3, user(2)), (0, 0, 0));
        assert_eq!(change(&mut ledger, 3, Fragment::default()), (0, 0, 0));
        assert_eq!(change(&mut ledger, 1, Fragment::default()), (0, 0, 1));
        assert_eq!(change(&mut ledger, 2, Fragment::default()), (0, 1, 4));
        assert!(!ledger.holds(&Item::Table(Table::Egress)));
    }
}
