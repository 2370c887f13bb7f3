//! The aliases that one tenant has been given.
//!
//! A caching resolver in a pod keeps a CNAME for longer than the address behind it, and then asks for the target alone.
//! So the target's new addresses must stand for the alias too.

use std::collections::{BTreeMap, BTreeSet};

use postern_policy::HostName;

use super::cache::Time;

/// How many names an address can stand for through aliases from earlier answers.
const MAX_CHAINS: usize = 32;

#[derive(Default)]
pub struct Aliases {
    /// For each target, its aliases and when they expire.
    by_target: BTreeMap<HostName, BTreeMap<HostName, Time>>,
    by_expiry: BTreeSet<(Time, HostName, HostName)>,
}

impl Aliases {
    pub fn is_empty(&self) -> bool {
        self.by_expiry.is_empty()
    }

    /// Returns whether the alias is new. Past `limit`, the one that expires first makes room.
    pub fn insert(&mut self, alias: &HostName, target: &HostName, expiry: Time, limit: usize) -> bool {
        let before = self.by_target.entry(target.clone()).or_default().insert(alias.clone(), expiry);
        if let Some(before) = before {
            self.by_expiry.remove(&(before, target.clone(), alias.clone()));
        }
        self.by_expiry.insert((expiry, target.clone(), alias.clone()));
        if self.by_expiry.len() > limit {
            self.remove_first();
        }
        before.is_none()
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.by_expiry.first().map(|(expiry, ..)| *expiry)
    }

    /// Removes the one that expires first.
    pub fn remove_first(&mut self) {
        let Some((_, target, alias)) = self.by_expiry.pop_first() else { return };
        let aliases = self.by_target.entry(target.clone()).or_default();
        aliases.remove(&alias);
        if aliases.is_empty() {
            self.by_target.remove(&target);
        }
    }

    pub fn has(&self, alias: &HostName, target: &HostName) -> bool {
        self.by_target.get(target).is_some_and(|aliases| aliases.contains_key(alias))
    }

    /// The chains that end where `chain` does: one from each of its names, and one from each further alias of those.
    pub fn chains(&self, chain: &[HostName]) -> Vec<Vec<HostName>> {
        let mut chains = Vec::from_iter((0..chain.len()).map(|start| chain[start..].to_vec()));
        let mut next = 0;
        while let Some(known) = chains.get(next).cloned() {
            for alias in self.by_target.get(&known[0]).into_iter().flat_map(BTreeMap::keys) {
                if chains.len() >= chain.len() + MAX_CHAINS {
                    return chains;
                }
                if chains.iter().all(|other| other[0] != *alias) {
                    chains.push([std::slice::from_ref(alias), &known].concat());
                }
            }
            next += 1;
        }
        chains
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_alias_that_leads_to_a_name_has_a_chain_and_a_loop_ends() {
        let name = |text: &str| text.parse::<HostName>().unwrap();
        let mut aliases = Aliases::default();
        for (expiry, (alias, target)) in (0..).zip([("lost", "c"), ("a", "b"), ("b", "c"), ("c", "a"), ("x", "c")]) {
            assert!(aliases.insert(&name(alias), &name(target), expiry, 4));
        }
        let chains = aliases.chains(&[name("c")]).into_iter();
        let shown = chains.map(|chain| String::from_iter(chain.iter().map(HostName::as_str)));
        assert_eq!(Vec::from_iter(shown), ["c", "bc", "xc", "abc"]);
    }
}
