//! Gives out node indices, peer numbers and grants' expiries, and remembers them in Allocations.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use postern_crds::internal::{Allocation, AllocationSpec, digest};
use postern_runtime::{Change, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::metrics::Metrics;
use crate::objects::is_outdated;
use crate::turns::Turns;

/// An Allocation whose holder was never seen may be part of a restore that is under way, and a node may come back.
const ORPHAN_LIFETIME: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    Node,
    Peer,
    Grant,
}

impl Pool {
    fn name(self, what: impl std::fmt::Display) -> String {
        format!("{}.{what}", ["node", "peer", "grant"][self as usize])
    }

    fn of(name: &str) -> Option<Self> {
        [Self::Node, Self::Peer, Self::Grant].into_iter().find(|pool| name.starts_with(&pool.name("")))
    }
}

pub type Holder = (Pool, String);

#[derive(Debug, PartialEq, Eq)]
pub enum Claim<T> {
    Held(T),
    /// The holder is named by [`Allocator::changed`] when it is worth asking again.
    Pending,
    Exhausted,
}

#[derive(Clone, Debug, PartialEq)]
enum State {
    Creating,
    /// With the object's UID.
    Stored(String),
    Releasing(String),
}

struct Entry {
    spec: AllocationSpec,
    state: State,
    orphaned_since: Option<Instant>,
}

pub struct Allocator {
    api: Api<Allocation>,
    metrics: Metrics,
    changes: BoxStream<'static, Change<(String, AllocationSpec)>>,
    synced: bool,
    entries: BTreeMap<String, Entry>,
    by_holder: BTreeSet<(Holder, String)>,
    by_key: BTreeSet<(String, String)>,
    /// A creation ends with its name, once the watch has had time to show it.
    writes: JoinSet<Option<String>>,
    turns: Turns,
    /// Peer numbers are given out in turn, so that an address is not reused while nodes may still know its last holder.
    last_peer: u16,
    /// Whether a claim has found its pool full. Whoever clears this has the holders ask again.
    pub has_refused: bool,
}

fn number(name: &str) -> Option<u16> {
    name.split_once('.')?.1.parse().ok()
}

/// A node counts as a tenant of its own.
fn tenant(holder: &str) -> &str {
    holder.split_once('/').map_or(holder, |(namespace, _)| namespace)
}

impl Allocator {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        let api: Api<Allocation> = Api::all(client.clone());
        Self {
            changes: watch(api.clone(), Config::default(), |it| (it.uid().unwrap_or_default(), it.spec)).boxed(),
            api,
            metrics: metrics.clone(),
            synced: false,
            entries: BTreeMap::new(),
            by_holder: BTreeSet::new(),
            by_key: BTreeSet::new(),
            writes: JoinSet::new(),
            turns: Turns::default(),
            last_peer: 0,
            has_refused: false,
        }
    }

    pub fn is_synced(&self) -> bool {
        self.synced
    }

    /// A number within `range` that stays with `spec` for as long as it fits.
    pub fn number(&mut self, pool: Pool, spec: AllocationSpec, range: RangeInclusive<u16>) -> Claim<u16> {
        let fits = |name: &str, entry: &Entry| entry.spec == spec && number(name).is_some_and(|it| range.contains(&it));
        match self.held(&(pool, spec.holder.clone()), fits) {
            Some(Claim::Held(name)) => return number(&name).map_or(Claim::Pending, Claim::Held),
            Some(_) => return Claim::Pending,
            None => {}
        }
        let after = if pool == Pool::Peer { self.last_peer } else { 0 };
        let mut in_turn = (after.saturating_add(1).max(*range.start())..=*range.end()).chain(range.clone());
        let Some(free) = in_turn.find(|it| !self.entries.contains_key(&pool.name(it))) else {
            self.has_refused = true;
            return Claim::Exhausted;
        };
        if pool == Pool::Peer {
            self.last_peer = free;
        }
        self.create(pool.name(free), spec);
        Claim::Pending
    }

    /// What is remembered of a grant. If nothing is, that becomes `spec`.
    pub fn remembered(&mut self, spec: AllocationSpec) -> Option<&AllocationSpec> {
        let name = Pool::Grant.name(digest(&spec.holder));
        if !self.entries.contains_key(&name) {
            self.create(name.clone(), spec);
        }
        self.entries.get(&name).filter(|entry| matches!(entry.state, State::Stored(_))).map(|entry| &entry.spec)
    }

    /// The peers that have an Allocation for this key.
    pub fn key_holders<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let names = self.by_key.range((key.to_owned(), String::new())..).take_while(move |(found, _)| found == key);
        let entries = names.filter_map(|(_, name)| self.entries.get(name));
        entries.filter(|entry| !matches!(entry.state, State::Releasing(_))).map(|entry| entry.spec.holder.as_str())
    }

    pub fn holds(&self, holder: &Holder) -> bool {
        let is_kept = |name| self.entries.get(name).is_some_and(|entry| !matches!(entry.state, State::Releasing(_)));
        self.names_of(holder).any(is_kept)
    }

    pub fn release(&mut self, holder: &Holder) {
        self.held(holder, |_, _| false);
    }

    /// Releases what has been without its holder for long.
    pub fn collect(&mut self, exists: impl Fn(&Holder) -> bool) {
        let now = Instant::now();
        for (holder, name) in self.by_holder.clone() {
            let Some(entry) = self.entries.get_mut(&name) else { continue };
            entry.orphaned_since = entry.orphaned_since.or(Some(now)).filter(|_| !exists(&holder));
            if entry.orphaned_since.is_some_and(|since| now >= since + ORPHAN_LIFETIME) {
                self.release(&holder);
            }
        }
    }

    /// Waits for holders whose Allocations have changed. It can be cancelled without loss.
    pub async fn changed(&mut self) -> Vec<Holder> {
        tokio::select! {
            Some(change) = self.changes.next() => self.observe(change),
            Some(Ok(failed)) = self.writes.join_next() => {
                let failed = failed.filter(|name| self.entries.get(name).is_some_and(|it| it.state == State::Creating));
                failed.and_then(|name| self.remove(&name)).into_iter().collect()
            }
        }
    }

    fn names_of<'a>(&'a self, holder: &Holder) -> impl Iterator<Item = &'a String> {
        let own = self.by_holder.range((holder.clone(), String::new())..).take_while(move |(found, _)| found == holder);
        own.map(|(_, name)| name)
    }

    /// The name of the holder's first Allocation that `fits`. All its others are released.
    fn held(&mut self, holder: &Holder, fits: impl Fn(&str, &Entry) -> bool) -> Option<Claim<String>> {
        let mut claim = None;
        for name in Vec::from_iter(self.names_of(holder).cloned()) {
            let Some(entry) = self.entries.get(&name) else { continue };
            match entry.state.clone() {
                State::Releasing(_) => {}
                State::Creating => claim = claim.or(Some(Claim::Pending)),
                State::Stored(_) if !matches!(claim, Some(Claim::Held(_))) && fits(&name, entry) => {
                    claim = Some(Claim::Held(name))
                }
                State::Stored(uid) => self.delete(name, uid),
            }
        }
        claim
    }

    /// It counts once the watch shows it.
    fn create(&mut self, name: String, spec: AllocationSpec) {
        let object = Allocation::new(&name, spec.clone());
        let (api, metrics, turn) = (self.api.clone(), self.metrics.clone(), self.turns.take(tenant(&spec.holder)));
        self.insert(name.clone(), spec, State::Creating);
        self.writes.spawn(async move {
            let turn = turn.await;
            let result = api.create(&PostParams::default(), &object).await;
            drop(turn);
            metrics.count_write("Allocation", &result);
            if let Err(error) = &result {
                tracing::warn!(name, %error, "creating an Allocation failed");
            }
            // Also after a success: an object that is deleted again while the watch is away would never show.
            sleep(Duration::from_secs(if result.is_ok() { 30 } else { 1 })).await;
            Some(name)
        });
    }

    fn delete(&mut self, name: String, uid: String) {
        self.entries.entry(name.clone()).and_modify(|entry| entry.state = State::Releasing(uid.clone()));
        let params = DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
        let holder = self.entries.get(&name).map_or("", |entry| &entry.spec.holder);
        let (api, metrics, turn) = (self.api.clone(), self.metrics.clone(), self.turns.take(tenant(holder)));
        self.writes.spawn(async move {
            let _turn = turn.await;
            loop {
                let result = api.delete(&name, &params).await;
                metrics.count_write("Allocation", &result);
                match result {
                    Err(error) if !is_outdated(&error) => {
                        tracing::warn!(name, %error, "releasing an Allocation failed")
                    }
                    _ => return None,
                }
                sleep(Duration::from_secs(2)).await;
            }
        });
    }

    fn observe(&mut self, change: Change<(String, AllocationSpec)>) -> Vec<Holder> {
        let (present, gone) = match change {
            Change::Upsert(key, found) => (vec![(key, found)], Vec::new()),
            Change::Remove(key, _) => (Vec::new(), vec![key.name]),
            Change::Replace(all) => {
                let listed: BTreeSet<&String> = all.iter().map(|(key, _)| &key.name).collect();
                if !std::mem::replace(&mut self.synced, true) {
                    let peers = listed.iter().filter(|name| Pool::of(name) == Some(Pool::Peer));
                    self.last_peer = peers.filter_map(|name| number(name)).max().unwrap_or(0);
                }
                let gone = self
                    .entries
                    .iter()
                    .filter(|(name, entry)| entry.state != State::Creating && !listed.contains(name));
                let gone = gone.map(|(name, _)| name.clone()).collect();
                (all, gone)
            }
        };
        let mut holders = Vec::from_iter(gone.iter().filter_map(|name| self.remove(name)));
        for (key, (uid, spec)) in present {
            if !self.entries.get(&key.name).is_some_and(|entry| entry.state == State::Releasing(uid.clone())) {
                holders.extend(self.remove(&key.name));
                holders.extend(self.insert(key.name, spec, State::Stored(uid)));
            }
        }
        holders
    }

    fn insert(&mut self, name: String, spec: AllocationSpec, state: State) -> Option<Holder> {
        let holder = (Pool::of(&name)?, spec.holder.clone());
        self.by_holder.insert((holder.clone(), name.clone()));
        self.by_key.extend(spec.public_key.clone().map(|key| (key, name.clone())));
        self.entries.insert(name, Entry { spec, state, orphaned_since: None });
        Some(holder)
    }

    fn remove(&mut self, name: &str) -> Option<Holder> {
        let spec = self.entries.remove(name)?.spec;
        let holder = (Pool::of(name)?, spec.holder);
        self.by_holder.remove(&(holder.clone(), name.to_owned()));
        self.by_key.remove(&(spec.public_key.unwrap_or_default(), name.to_owned()));
        Some(holder)
    }
}
