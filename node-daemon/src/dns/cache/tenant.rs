//! One tenant's pairs of name and address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use postern_policy::HostName;

use super::journal::Journal;
use super::{Limits, Time};
use crate::dns::aliases::Aliases;

const MAX_TTL: u32 = 24 * 60 * 60;
/// Expired pairs pile up until connections are listed. Past this many times the limit, further ones are not kept.
const MAX_EXPIRED_FACTOR: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Listed,
    Unlisted,
    /// It was listed.
    Expired,
}

#[derive(Clone, Copy)]
struct Entry {
    state: State,
    expiry: Time,
}

type Queue = BTreeSet<(Time, IpAddr, HostName)>;

pub struct TenantCache {
    limits: Limits,
    by_address: BTreeMap<IpAddr, BTreeMap<HostName, Entry>>,
    listed: Queue,
    unlisted: Queue,
    expired: usize,
    /// Addresses whose listed names are not what the kernel was last told.
    changed: BTreeSet<IpAddr>,
    aliases: Aliases,
    journal: Journal,
}

impl TenantCache {
    pub(super) fn new(limits: Limits, journal: Journal) -> Self {
        Self {
            limits,
            by_address: BTreeMap::new(),
            listed: Queue::new(),
            unlisted: Queue::new(),
            expired: 0,
            changed: BTreeSet::new(),
            aliases: Aliases::default(),
            journal,
        }
    }

    /// Returns how many listed pairs had to make room: those nearest to their expiry.
    pub fn learn(&mut self, name: &HostName, address: IpAddr, ttl: u32, is_listed: bool, now: Time) -> u64 {
        let mut new =
            Entry { state: if is_listed { State::Listed } else { State::Unlisted }, expiry: self.end(ttl, now) };
        if let Some(known) = self.by_address.get(&address).and_then(|names| names.get(name)) {
            // A pair that a rule once listed may be why a connection is open, so it stays listed.
            if known.state != State::Unlisted {
                new.state = State::Listed;
            }
            if known.state == new.state && known.expiry >= new.expiry {
                return 0;
            }
            new.expiry = new.expiry.max(known.expiry);
        }
        self.admit(address, name, new, now)
    }

    /// Returns whether the alias is new.
    pub fn learn_alias(&mut self, alias: &HostName, target: &HostName, ttl: u32, now: Time) -> bool {
        self.aliases.insert(alias, target, self.end(ttl, now), self.limits.per_tenant)
    }

    pub fn chains(&self, chain: &[HostName]) -> Vec<Vec<HostName>> {
        self.aliases.chains(chain)
    }

    /// The addresses of a name, each with what is left of its TTL. One that has none left is not among them, or learning
    /// it again would renew its grace period.
    pub fn addresses_of(&self, name: &HostName, now: Time) -> Vec<(IpAddr, u32)> {
        let current = self.listed.iter().chain(&self.unlisted).filter(|(_, _, own)| own == name);
        let left = |expiry: &Time| u32::try_from(expiry - self.end(0, now)).ok();
        current.filter_map(|(expiry, address, _)| Some((*address, left(expiry)?))).collect()
    }

    /// Makes listed pairs of those whose names a rule has come to speak of.
    pub fn promote(&mut self, is_listed: impl Fn(&HostName) -> bool) {
        let promoted = Vec::from_iter(self.unlisted.iter().filter(|(_, _, name)| is_listed(name)).cloned());
        for (expiry, address, name) in promoted {
            self.admit(address, &name, Entry { state: State::Listed, expiry }, expiry);
        }
    }

    pub(super) fn restore(&mut self, address: IpAddr, name: HostName, expiry: Option<Time>) {
        let state = if expiry.is_some() { State::Listed } else { State::Expired };
        self.set(address, &name, Some(Entry { state, expiry: expiry.unwrap_or(0) }));
    }

    pub fn has_due(&self, now: Time) -> bool {
        is_due(&self.listed, now)
            || is_due(&self.unlisted, now)
            || self.aliases.next_expiry().is_some_and(|it| it <= now)
    }

    /// Expires up to `most` of the pairs and aliases that are due.
    pub fn expire(&mut self, now: Time, most: usize) {
        for _ in 0..most {
            if is_due(&self.listed, now) {
                self.retire_first(State::Listed, now);
            } else if is_due(&self.unlisted, now) {
                self.retire_first(State::Unlisted, now);
            } else if self.has_due(now) {
                self.aliases.remove_first();
            } else {
                return;
            }
        }
    }

    /// Forgets the pairs that expired before `listing`, when connections were listed, unless their address was `in_use`
    /// then. Of those that were, it keeps as many as the limit allows.
    pub fn forget(&mut self, listing: Time, in_use: impl Fn(IpAddr) -> bool) {
        let mut kept = 0;
        self.by_address.retain(|&address, names| {
            let is_needed = in_use(address);
            names.retain(|_, entry| {
                if entry.state != State::Expired {
                    return true;
                }
                let stays = entry.expiry >= listing || (is_needed && kept < self.limits.per_tenant);
                kept += usize::from(stays);
                stays
            });
            !names.is_empty()
        });
        self.expired = kept;
    }

    pub fn listed_count(&self) -> usize {
        self.listed.len()
    }

    pub fn expired_count(&self) -> usize {
        self.expired
    }

    pub fn has_too_many_expired(&self) -> bool {
        self.expired > self.limits.per_tenant
    }

    pub fn has_changes(&self) -> bool {
        !self.changed.is_empty()
    }

    /// The addresses that the kernel must be told about.
    pub fn take_changes(&mut self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.changed)
    }

    pub fn save(&mut self) {
        let entries = self.by_address.iter().flat_map(|(&address, names)| names.iter().map(move |it| (address, it)));
        self.journal.save(entries.filter_map(|(address, (name, entry))| match entry.state {
            State::Listed => Some((address, name, Some(entry.expiry))),
            State::Expired => Some((address, name, None)),
            State::Unlisted => None,
        }));
    }

    /// The addresses that have a listed name.
    pub fn listed_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.listed.iter().map(|(_, address, _)| *address)
    }

    pub fn listed(&self, address: IpAddr) -> impl Iterator<Item = &HostName> {
        let names = self.by_address.get(&address).into_iter().flatten();
        names.filter(|(_, entry)| entry.state == State::Listed).map(|(name, _)| name)
    }

    /// The names that stand for the address now, listed or not.
    pub fn current(&self, address: IpAddr) -> impl Iterator<Item = &HostName> {
        let names = self.by_address.get(&address).into_iter().flatten();
        names.filter(|(_, entry)| entry.state != State::Expired).map(|(name, _)| name)
    }

    /// Whether one of `others` is an alias of `name`, so that the client most likely asked for that one.
    pub fn is_alias_target(&self, name: &HostName, others: &[HostName]) -> bool {
        let plain = |name: &HostName| name.as_str().parse::<HostName>().ok();
        let Some(target) = plain(name) else { return false };
        others.iter().filter_map(plain).any(|alias| self.aliases.has(&alias, &target))
    }

    /// All names that stand for the address, or did when an open connection to it may have begun.
    pub fn remembered(&self, address: IpAddr) -> impl Iterator<Item = &HostName> {
        self.by_address.get(&address).into_iter().flat_map(BTreeMap::keys)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_address.is_empty() && self.changed.is_empty() && self.aliases.is_empty()
    }

    pub(super) fn remove_file(&self) {
        self.journal.remove();
    }

    fn end(&self, ttl: u32, now: Time) -> Time {
        // `now` is rounded down, so one more second keeps the promise.
        now + 1 + Time::from(ttl.min(MAX_TTL)) + Time::from(self.limits.grace_seconds)
    }

    /// Makes room for a current entry and stores it. Returns how many listed pairs that cost.
    fn admit(&mut self, address: IpAddr, name: &HostName, entry: Entry, now: Time) -> u64 {
        let known = self.by_address.get(&address).and_then(|names| names.get(name));
        let needs_room = known.is_none_or(|known| known.state != entry.state);
        let mut evicted = 0;
        while needs_room && self.queue(entry.state).len() >= self.limits.per_tenant.max(1) {
            self.retire_first(entry.state, now);
            evicted += u64::from(entry.state == State::Listed);
        }
        self.set(address, name, Some(entry));
        evicted
    }

    fn queue(&self, state: State) -> &Queue {
        if state == State::Listed { &self.listed } else { &self.unlisted }
    }

    /// Ends the current pair of this state that expires first.
    fn retire_first(&mut self, state: State, now: Time) {
        let Some((expiry, address, name)) = self.queue(state).first().cloned() else { return };
        let is_kept = state == State::Listed && self.expired < MAX_EXPIRED_FACTOR * self.limits.per_tenant;
        self.set(address, &name, is_kept.then_some(Entry { state: State::Expired, expiry: expiry.min(now) }));
    }

    fn set(&mut self, address: IpAddr, name: &HostName, entry: Option<Entry>) {
        let names = self.by_address.entry(address).or_default();
        let before = match entry {
            Some(entry) => names.insert(name.clone(), entry),
            None => names.remove(name),
        };
        if names.is_empty() {
            self.by_address.remove(&address);
        }
        if let Some(Entry { state, expiry }) = before {
            match state {
                State::Listed => {
                    self.listed.remove(&(expiry, address, name.clone()));
                }
                State::Unlisted => {
                    self.unlisted.remove(&(expiry, address, name.clone()));
                }
                State::Expired => self.expired -= 1,
            }
        }
        if let Some(Entry { state, expiry }) = entry {
            match state {
                State::Listed => {
                    self.listed.insert((expiry, address, name.clone()));
                }
                State::Unlisted => {
                    self.unlisted.insert((expiry, address, name.clone()));
                }
                State::Expired => self.expired += 1,
            }
        }
        let [was_listed, is_listed] = [before, entry].map(|it| it.is_some_and(|it| it.state == State::Listed));
        if was_listed != is_listed {
            self.changed.insert(address);
        }
        if was_listed || entry.is_some_and(|it| it.state != State::Unlisted) {
            self.journal.note(address, name, if is_listed { entry.map(|it| it.expiry) } else { None });
        }
    }
}

fn is_due(queue: &Queue, now: Time) -> bool {
    queue.first().is_some_and(|(expiry, ..)| *expiry <= now)
}
