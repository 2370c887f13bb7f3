//! Who holds which Allocation, and which writes would make the stored ones right. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::mem::take;
use std::time::Duration;

use postern_compiler::{Claim, NumberRequest, Pool};
use postern_crds::internal::{AllocationSpec, digest};
use postern_runtime::Change;
use tokio::time::Instant;

/// An Allocation whose holder was never seen may be part of a restore that is under way, and a node may come back.
const ORPHAN_LIFETIME: Duration = Duration::from_secs(60 * 60);

/// With the node's name, or the peer's or grant's `NAMESPACE/NAME`.
pub type Holder = (Pool, String);

#[derive(Debug)]
pub struct StoredAllocation {
    pub uid: String,
    pub spec: AllocationSpec,
}

#[derive(Debug, PartialEq)]
pub enum Write {
    Create { name: String, spec: AllocationSpec },
    Delete { name: String, uid: String, holder: String },
}

#[derive(Clone, Debug, PartialEq)]
enum State {
    Creating,
    Stored { uid: String },
    Releasing { uid: String },
}

struct Entry {
    spec: AllocationSpec,
    state: State,
    orphaned_since: Option<Instant>,
}

/// An Allocation is named after its number, so the API server never stores one number twice. A number counts as held
/// only once the watch has shown it, and as free only once the watch has shown it gone.
#[derive(Default)]
pub struct AllocationTable {
    synced: bool,
    /// By name.
    entries: BTreeMap<String, Entry>,
    by_holder: BTreeSet<(Holder, String)>,
    by_key: BTreeSet<(String, String)>,
    /// Peer numbers are given out in turn, so that an address is not reused while nodes may still know its last holder.
    last_peer: u16,
    /// Whether a request has found its pool full since the last collection of garbage.
    has_refused: bool,
    writes: Vec<Write>,
}

fn name_in(pool: Pool, suffix: impl Display) -> String {
    match pool {
        Pool::Node => format!("node.{suffix}"),
        Pool::Peer => format!("peer.{suffix}"),
        Pool::Grant => format!("grant.{suffix}"),
    }
}

fn pool_of(name: &str) -> Option<Pool> {
    [Pool::Node, Pool::Peer, Pool::Grant].into_iter().find(|&pool| name.starts_with(&name_in(pool, "")))
}

fn number_of(name: &str) -> Option<u16> {
    name.split_once('.')?.1.parse().ok()
}

impl AllocationTable {
    pub fn is_synced(&self) -> bool {
        self.synced
    }

    pub fn take_writes(&mut self) -> Vec<Write> {
        take(&mut self.writes)
    }

    pub fn number(&self, request: &NumberRequest) -> Claim {
        if let Some((_, number)) = self.stored_number(request) {
            Claim::Held(number)
        } else if self.is_creating(request) || self.free_number(request).is_some() {
            Claim::Pending
        } else {
            Claim::Exhausted
        }
    }

    /// Lets the holder keep a number that fits, or else gives it a free one. Its other numbers are released.
    pub fn allocate(&mut self, request: NumberRequest) {
        let kept = self.stored_number(&request).map(|(name, _)| name.clone());
        self.release_all_but(&(request.pool, request.spec.holder.clone()), kept.as_ref());
        if kept.is_some() || self.is_creating(&request) {
            return;
        }
        let Some(free) = self.free_number(&request) else {
            if request.pool == Pool::Node {
                let node = request.spec.holder;
                tracing::warn!(node, "all 255 indices of its role are taken, so it has no private addresses");
            }
            self.has_refused = true;
            return;
        };
        if request.pool == Pool::Peer {
            self.last_peer = free;
        }
        self.create(name_in(request.pool, free), request.spec);
    }

    pub fn recorded_expiry(&self, grant: &str) -> Option<&AllocationSpec> {
        let entry = self.entries.get(&name_in(Pool::Grant, digest(grant)))?;
        matches!(entry.state, State::Stored { .. }).then_some(&entry.spec)
    }

    pub fn record_expiry(&mut self, spec: AllocationSpec) {
        let name = name_in(Pool::Grant, digest(&spec.holder));
        if !self.entries.contains_key(&name) {
            self.create(name, spec);
        }
    }

    /// The peers that have an Allocation for this key.
    pub fn key_holders<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let names = self.by_key.range((key.to_owned(), String::new())..).take_while(move |(found, _)| found == key);
        let entries = names.filter_map(|(_, name)| self.entries.get(name));
        entries.filter(|entry| !matches!(entry.state, State::Releasing { .. })).map(|entry| entry.spec.holder.as_str())
    }

    pub fn holds(&self, holder: &Holder) -> bool {
        self.entries_of(holder.clone()).any(|(_, entry)| !matches!(entry.state, State::Releasing { .. }))
    }

    pub fn release(&mut self, holder: &Holder) {
        self.release_all_but(holder, None);
    }

    /// Releases what has long been without its holder. Returns whether a request was refused since the last call.
    pub fn collect_garbage(&mut self, exists: impl Fn(&Holder) -> bool, now: Instant) -> bool {
        for (holder, name) in self.by_holder.clone() {
            let Some(entry) = self.entries.get_mut(&name) else { continue };
            if exists(&holder) {
                entry.orphaned_since = None;
            } else if now >= *entry.orphaned_since.get_or_insert(now) + ORPHAN_LIFETIME {
                self.release(&holder);
            }
        }
        take(&mut self.has_refused)
    }

    /// Forgets a creation that the watch has not shown, and returns its holder, which has to ask again.
    pub fn abandon_if_unseen(&mut self, name: &str) -> Option<Holder> {
        if self.entries.get(name)?.state == State::Creating { self.remove(name) } else { None }
    }

    /// Takes in what the watch saw, and returns the holders that it concerns.
    pub fn observe(&mut self, change: Change<StoredAllocation>) -> Vec<Holder> {
        let (present, gone) = match change {
            Change::Upsert(key, found) => (vec![(key, found)], Vec::new()),
            Change::Remove(key, _) => (Vec::new(), vec![key.name]),
            Change::Replace(all) => {
                let gone = self.observe_list(&all.iter().map(|(key, _)| &key.name).collect());
                (all, gone)
            }
        };
        let mut holders = Vec::from_iter(gone.iter().filter_map(|name| self.remove(name)));
        for (key, StoredAllocation { uid, spec }) in present {
            let releasing = State::Releasing { uid: uid.clone() };
            if self.entries.get(&key.name).is_none_or(|entry| entry.state != releasing) {
                holders.extend(self.remove(&key.name));
                holders.extend(self.insert(key.name, spec, State::Stored { uid }));
            }
        }
        holders
    }

    /// Returns the names that have gone while the watch was away.
    fn observe_list(&mut self, listed: &BTreeSet<&String>) -> Vec<String> {
        if !self.synced {
            self.synced = true;
            let peers = listed.iter().filter(|name| pool_of(name) == Some(Pool::Peer));
            self.last_peer = peers.filter_map(|name| number_of(name)).max().unwrap_or(0);
        }
        let gone = self.entries.iter().filter(|(name, entry)| entry.state != State::Creating && !listed.contains(name));
        gone.map(|(name, _)| name.clone()).collect()
    }

    fn entries_of(&self, holder: Holder) -> impl Iterator<Item = (&String, &Entry)> {
        let own =
            self.by_holder.range((holder.clone(), String::new())..).take_while(move |(found, _)| *found == holder);
        own.filter_map(|(_, name)| self.entries.get_key_value(name))
    }

    /// The name and the number of the holder's first stored Allocation that fits the request.
    fn stored_number(&self, request: &NumberRequest) -> Option<(&String, u16)> {
        self.entries_of((request.pool, request.spec.holder.clone())).find_map(|(name, entry)| {
            let number = number_of(name)?;
            let fits = entry.spec == request.spec && request.range.contains(&number);
            (fits && matches!(entry.state, State::Stored { .. })).then_some((name, number))
        })
    }

    fn is_creating(&self, request: &NumberRequest) -> bool {
        self.entries_of((request.pool, request.spec.holder.clone())).any(|(_, entry)| entry.state == State::Creating)
    }

    fn free_number(&self, NumberRequest { pool, range, .. }: &NumberRequest) -> Option<u16> {
        let after = if *pool == Pool::Peer { self.last_peer } else { 0 };
        let mut in_turn = (after.saturating_add(1).max(*range.start())..=*range.end()).chain(range.clone());
        in_turn.find(|number| !self.entries.contains_key(&name_in(*pool, number)))
    }

    fn create(&mut self, name: String, spec: AllocationSpec) {
        self.insert(name.clone(), spec.clone(), State::Creating);
        self.writes.push(Write::Create { name, spec });
    }

    fn release_all_but(&mut self, holder: &Holder, kept: Option<&String>) {
        let others = self.entries_of(holder.clone()).filter(|(name, _)| Some(*name) != kept);
        for name in Vec::from_iter(others.map(|(name, _)| name.clone())) {
            if let Some(entry) = self.entries.get_mut(&name)
                && let State::Stored { uid } = entry.state.clone()
            {
                entry.state = State::Releasing { uid: uid.clone() };
                self.writes.push(Write::Delete { name, uid, holder: holder.1.clone() });
            }
        }
    }

    fn insert(&mut self, name: String, spec: AllocationSpec, state: State) -> Option<Holder> {
        let holder = (pool_of(&name)?, spec.holder.clone());
        self.by_holder.insert((holder.clone(), name.clone()));
        if let Some(key) = &spec.public_key {
            self.by_key.insert((key.clone(), name.clone()));
        }
        self.entries.insert(name, Entry { spec, state, orphaned_since: None });
        Some(holder)
    }

    fn remove(&mut self, name: &str) -> Option<Holder> {
        let spec = self.entries.remove(name)?.spec;
        let holder = (pool_of(name)?, spec.holder);
        self.by_holder.remove(&(holder.clone(), name.to_owned()));
        self.by_key.remove(&(spec.public_key.unwrap_or_default(), name.to_owned()));
        Some(holder)
    }
}

#[cfg(test)]
mod tests;
