//! The addresses that each tenant has learnt.
//!
//! A name is current until its TTL and a grace period have passed, and opens its address meanwhile. After that it is
//! only remembered, for as long as a connection to the address is open: a sweep must still know why that was allowed.
//! The kernel expires nothing by itself, so what was learnt keeps working while no daemon runs.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::net::IpAddr;
use std::path::PathBuf;

use postern_policy::HostName;

use crate::state;

const LONGEST_TTL: u32 = 24 * 60 * 60;

/// Seconds since 1970.
type Time = i64;
/// A tenant, an address, its name, and when that expires; `None` if it has.
type Line = (String, IpAddr, HostName, Option<Time>);

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub grace_seconds: u32,
    /// How many pairs of name and address a tenant can have current, and how many more remembered.
    pub per_tenant: usize,
}

#[derive(Default)]
struct Learnt {
    by_address: BTreeMap<IpAddr, BTreeMap<HostName, Option<Time>>>,
    current: BTreeSet<(Time, IpAddr, HostName)>,
    expired: usize,
}

#[derive(Default)]
pub struct Names {
    limits: Limits,
    tenants: BTreeMap<String, Learnt>,
    /// Addresses whose current names are not what the kernel was last told.
    changed: BTreeSet<(String, IpAddr)>,
    /// Nothing expires before this.
    next_expiry: Option<Time>,
    file: PathBuf,
    unsaved: Vec<Line>,
    /// How many more lines are appended to the file before it is written anew.
    room_in_file: usize,
}

impl Names {
    /// For applying rules when nothing is to be learnt.
    pub fn none() -> Self {
        Self::default()
    }

    /// What was current when the last daemon stopped gets a new grace period: it was not there to see it renewed.
    pub fn load(file: PathBuf, limits: Limits, now: Time) -> Self {
        let lines: Vec<Line> = state::read(&file);
        let mut names = Self { limits, file, ..Self::default() };
        let earliest = now + Time::from(limits.grace_seconds);
        for (tenant, address, name, expiry) in lines {
            names.set(&tenant, address, name, expiry.map(|expiry| expiry.max(earliest)));
        }
        names.take_changes();
        names
    }

    /// Returns how many other names had to make room: those nearest to their expiry.
    pub fn learn(&mut self, tenant: &str, name: &HostName, address: IpAddr, ttl: u32, now: Time) -> u64 {
        // `now` is rounded down, so one more second keeps the promise.
        let expiry = now + 1 + Time::from(ttl.min(LONGEST_TTL)) + Time::from(self.limits.grace_seconds);
        let known = self.names(tenant, address).find(|(known, _)| *known == name).and_then(|(_, expiry)| expiry);
        let mut evicted = 0;
        while let Some(learnt) =
            self.tenants.get(tenant).filter(|it| known.is_none() && it.current.len() >= self.limits.per_tenant)
            && let Some((_, address, name)) = learnt.current.first().cloned()
        {
            self.set(tenant, address, name, None);
            evicted += 1;
        }
        if known < Some(expiry) {
            self.set(tenant, address, name.clone(), Some(expiry));
        }
        evicted
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    pub fn expire(&mut self, now: Time) {
        if self.next_expiry.is_none_or(|next| next > now) {
            return;
        }
        let due = self.tenants.iter().flat_map(|(tenant, learnt)| {
            learnt.current.iter().take_while(|(expiry, ..)| *expiry <= now).map(|due| (tenant.clone(), due.clone()))
        });
        for (tenant, (_, address, name)) in Vec::from_iter(due) {
            self.set(&tenant, address, name, None);
        }
        self.next_expiry = self.tenants.values().filter_map(|learnt| Some(learnt.current.first()?.0)).min();
    }

    /// How many names are current, and how many expired ones the tenant with the most has.
    pub fn census(&self) -> (usize, usize) {
        self.tenants.values().fold((0, 0), |(current, most), it| (current + it.current.len(), most.max(it.expired)))
    }

    /// Forgets the expired names of each address that is not `in_use` by its tenant, and those past the limit.
    pub fn forget(&mut self, in_use: &BTreeSet<(&str, IpAddr)>) {
        for (tenant, learnt) in &mut self.tenants {
            learnt.expired = 0;
            learnt.by_address.retain(|&address, names| {
                let needed = in_use.contains(&(tenant, address));
                names.retain(|_, expiry| {
                    let remembered = expiry.is_none() && needed && learnt.expired < self.limits.per_tenant;
                    learnt.expired += usize::from(remembered);
                    remembered || expiry.is_some()
                });
                !names.is_empty()
            });
        }
        self.tenants.retain(|_, learnt| !learnt.by_address.is_empty());
    }

    /// Saves what has changed, and returns the addresses that the kernel must be told about.
    pub fn take_changes(&mut self) -> BTreeSet<(String, IpAddr)> {
        let unsaved = take(&mut self.unsaved);
        if let Some(room) = self.room_in_file.checked_sub(unsaved.len()) {
            self.room_in_file = room;
            if !unsaved.is_empty() {
                state::append(&self.file, unsaved);
            }
        } else {
            let addresses =
                self.tenants.iter().flat_map(|(tenant, it)| it.by_address.iter().map(move |entry| (tenant, entry)));
            let lines = Vec::from_iter(addresses.flat_map(|(tenant, (address, names))| {
                names.iter().map(move |(name, expiry)| (tenant, address, name, expiry))
            }));
            self.room_in_file = lines.len() + 1000;
            state::write(&self.file, lines);
        }
        take(&mut self.changed)
    }

    pub fn addresses(&self, tenant: &str) -> impl Iterator<Item = IpAddr> {
        self.tenants.get(tenant).into_iter().flat_map(|learnt| learnt.by_address.keys().copied())
    }

    pub fn current(&self, tenant: &str, address: IpAddr) -> Vec<HostName> {
        self.names(tenant, address).filter(|(_, expiry)| expiry.is_some()).map(|(name, _)| name.clone()).collect()
    }

    pub fn remembered(&self, tenant: &str, address: IpAddr) -> Vec<HostName> {
        self.names(tenant, address).map(|(name, _)| name.clone()).collect()
    }

    fn names(&self, tenant: &str, address: IpAddr) -> impl Iterator<Item = (&HostName, Option<Time>)> + use<'_> {
        let names = self.tenants.get(tenant).and_then(|learnt| learnt.by_address.get(&address));
        names.into_iter().flatten().map(|(name, expiry)| (name, *expiry))
    }

    fn set(&mut self, tenant: &str, address: IpAddr, name: HostName, expiry: Option<Time>) {
        let learnt = self.tenants.entry(tenant.to_owned()).or_default();
        let before = learnt.by_address.entry(address).or_default().insert(name.clone(), expiry);
        match before {
            Some(Some(old)) => drop(learnt.current.remove(&(old, address, name.clone()))),
            Some(None) => learnt.expired -= 1,
            None => {}
        }
        match expiry {
            Some(expiry) => drop(learnt.current.insert((expiry, address, name.clone()))),
            None => learnt.expired += 1,
        }
        if before.flatten().is_some() != expiry.is_some() {
            self.changed.insert((tenant.to_owned(), address));
        }
        self.next_expiry = self.next_expiry.into_iter().chain(expiry).min();
        self.unsaved.push((tenant.to_owned(), address, name, expiry));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { grace_seconds: 10, per_tenant: 2 };

    fn address(n: u8) -> IpAddr {
        [192, 0, 2, n].into()
    }

    fn name() -> HostName {
        "a.example".parse().unwrap()
    }

    #[test]
    fn a_name_is_current_for_its_ttl_and_the_grace_and_remembered_while_in_use() {
        let folder = tempfile::tempdir().unwrap();
        let mut names = Names::load(folder.path().join("names"), LIMITS, 0);
        names.learn("acme", &name(), address(1), 5, 100);
        names.learn("acme", &name(), address(1), 0, 101);
        names.expire(115);
        assert_eq!((names.current("acme", address(1)), names.current("other", address(1))), (vec![name()], vec![]));
        names.expire(116);
        names.forget(&[("acme", address(1))].into());
        assert_eq!((names.current("acme", address(1)), names.remembered("acme", address(1))), (vec![], vec![name()]));
        names.forget(&[("other", address(1))].into());
        assert_eq!(names.remembered("acme", address(1)), []);
    }

    #[test]
    fn a_tenant_at_its_limit_loses_its_own_oldest_name_and_a_successor_knows_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let mut names = Names::load(folder.path().join("names"), LIMITS, 0);
        names.learn("other", &name(), address(1), 0, 0);
        for n in 1..=3 {
            assert_eq!(names.learn("acme", &name(), address(n), 0, n.into()), u64::from(n == 3));
            names.take_changes();
        }
        let mut successor = Names::load(folder.path().join("names"), LIMITS, 1000);
        successor.expire(1009);
        let current =
            [("other", 1), ("acme", 1), ("acme", 2), ("acme", 3)].map(|(t, n)| successor.current(t, address(n)).len());
        assert_eq!(current, [1, 0, 1, 1]);
    }

    #[test]
    fn what_release_0_2_0_learnt_is_still_current() {
        let (_folder, file) = state::fixture("web-1", "names.jsonl");
        let names = Names::load(file, LIMITS, 0);
        for address in ["192.0.2.20", "2001:db8::20"] {
            assert_eq!(names.current("acme", address.parse().unwrap()), ["api.acme.example".parse().unwrap()]);
        }
    }
}
