//! Changes to the elements of a ruleset that was read back from the kernel, which leave its chains and rules alone.

use std::sync::Arc;

use super::item::{Fragment, Item};
use super::keys::SetKeys;
use super::ledger::Changes;
use super::table::{Set, SetKind};

impl Fragment {
    /// Whether it has each of the other's keys, in the sets that it has at all.
    pub fn has_keys_of(&self, other: &Self) -> bool {
        self.keys
            .iter()
            .all(|(set, own)| other.keys_of(set).missing_from(&SetKeys::new(set.key_length, own)).is_empty())
    }

    /// Adds the keys of `wanted` to the sets that exist, and removes the other keys and entries that are `unwanted`.
    pub fn patch(&self, wanted: &Self, unwanted: impl Fn(&Set, &[u8]) -> bool) -> Changes {
        let mut changes = Changes::default();
        for set in self.keys.keys() {
            let (present, wanted) = (self.keys_of(set), wanted.keys_of(set));
            let stale = Vec::from_iter(present.iter().filter(|key| unwanted(set, key))).concat();
            changes.removed_keys.insert(Arc::clone(set), SetKeys::new(set.key_length, &stale).missing_from(&wanted));
            changes.added_keys.insert(Arc::clone(set), wanted.missing_from(&present));
        }
        for item in &self.items {
            if let Item::Element { set, key, ends, .. } = item
                && set.kind != SetKind::Ranges
                && unwanted(set, key)
            {
                let element = Item::Element { set: Arc::clone(set), key: key.clone(), ends: *ends, value: None };
                changes.removed.push(Arc::new(element));
            }
        }
        changes
    }
}
