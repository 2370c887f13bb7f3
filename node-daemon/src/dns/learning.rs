//! What the listener's thread and the main loop share: the pairs that were learnt, and their elements in the kernel.
//!
//! Learnt addresses lie in sets of their own. The main loop makes and removes those sets, and refills them in the same
//! transaction when a rule changes. The listener only adds and removes elements, and never waits for a lock that is
//! held across a transaction. Locks are taken in the order of the fields.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, TryLockError};

use postern_crds::internal::Subject;
use postern_policy::HostName;
use tokio::sync::Notify;

use super::cache::{DnsCache, TenantCache};
use crate::rules::applied::AppliedState;
use crate::rules::nft::{Changes, Committer, Ledger, Proposal, Refusal};
use crate::rules::tables::HostTargets;

/// Past this many, every address that a tenant learns counts as one with a cut connection.
const MAX_CUT_DESTINATIONS: usize = 1024;

/// A tenant, and an address that it has learnt.
type Part = (String, IpAddr);

pub struct Learning {
    elements: Mutex<Elements>,
    /// A copy of what is in force, which the main loop changes only after the kernel has taken a change.
    applied: RwLock<AppliedState>,
    cache: Mutex<DnsCache>,
    news: Mutex<News>,
    /// By tenant, where connections go that a sweep has cut.
    cut: Mutex<BTreeMap<String, BTreeSet<IpAddr>>>,
    /// Wakes the main loop.
    pub has_news: Notify,
}

struct Elements {
    committer: Committer,
    ledger: Ledger<Part>,
    /// Whether the kernel holds what the ledger says. Until then nothing is sent.
    is_adopted: bool,
}

/// What the main loop must act on.
#[derive(Default)]
pub struct News {
    /// The tenants whose addresses the kernel has refused, each with the reason.
    pub failures: BTreeMap<String, Arc<Refusal>>,
    /// The tenants that have learnt the destination of a connection that was cut.
    pub reopened: BTreeSet<String>,
}

/// The learnt addresses' share of one of the main loop's transactions. Nothing else is sent while it lasts.
pub struct Refill<'a> {
    learning: &'a Learning,
    elements: MutexGuard<'a, Elements>,
    tenants: BTreeSet<String>,
    proposal: Proposal<Part>,
}

/// A holder that has panicked leaves at worst a pair that is not open yet.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Learning {
    pub fn new(committer: Committer, cache: DnsCache) -> Self {
        Self {
            elements: Mutex::new(Elements { committer, ledger: Ledger::default(), is_adopted: false }),
            applied: RwLock::default(),
            cache: Mutex::new(cache),
            news: Mutex::default(),
            cut: Mutex::default(),
            has_news: Notify::new(),
        }
    }

    pub fn applied(&self) -> RwLockReadGuard<'_, AppliedState> {
        self.applied.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn cache(&self) -> MutexGuard<'_, DnsCache> {
        lock(&self.cache)
    }

    pub fn take_news(&self) -> News {
        std::mem::take(&mut lock(&self.news))
    }

    /// Stops trusting that the kernel holds what was put there.
    pub fn force_resync(&self) {
        let mut elements = lock(&self.elements);
        (elements.ledger, elements.is_adopted) = (Ledger::default(), false);
    }

    /// Asks for news when the tenant next learns one of these addresses.
    pub fn note_cut(&self, tenant: &str, destinations: [IpAddr; 2]) {
        let mut cut = lock(&self.cut);
        let own = cut.entry(tenant.to_owned()).or_default();
        if own.len() < MAX_CUT_DESTINATIONS {
            own.extend(destinations);
        }
    }

    /// Tells the kernel what has changed in a tenant's cache. Returns false, and does nothing, during a [`Refill`].
    pub fn try_open(&self, tenant: &str) -> bool {
        match self.elements.try_lock() {
            Ok(mut elements) => self.open(&mut elements, tenant),
            Err(TryLockError::Poisoned(poisoned)) => self.open(&mut poisoned.into_inner(), tenant),
            Err(TryLockError::WouldBlock) => return false,
        }
        true
    }

    /// Works out the elements of the tenants that `is_stale` picks, as they must be in `applied`, and adds the
    /// difference to `changes`.
    pub fn refill(&self, applied: &AppliedState, is_stale: impl Fn(&str) -> bool, changes: &mut Changes) -> Refill<'_> {
        let elements = lock(&self.elements);
        let tenants = BTreeSet::from_iter(self.cache().iter().map(|(name, _)| name).filter(|it| is_stale(it)).cloned());
        let mut proposal = Proposal::default();
        for tenant in &tenants {
            let part = |address: IpAddr| (tenant.clone(), address);
            let in_force = part(Ipv4Addr::UNSPECIFIED.into())..=part(Ipv6Addr::from_bits(u128::MAX).into());
            let mut addresses = BTreeSet::from_iter(elements.ledger.parts(in_force).map(|(_, address)| *address));
            let names = self.cache().existing_mut(tenant).map(|own| {
                own.promote(|name| applied.lists(tenant, name));
                addresses.extend(own.listed_addresses());
                listed_names(own, addresses)
            });
            elements.propose(&mut proposal, applied, tenant, &names.unwrap_or_default());
        }
        let own = elements.ledger.changes(&mut proposal);
        changes.added_keys.extend(own.added_keys);
        changes.removed_keys.extend(own.removed_keys);
        Refill { learning: self, elements, tenants, proposal }
    }

    fn open(&self, elements: &mut Elements, tenant: &str) {
        let names = self.cache().existing_mut(tenant).map(|own| {
            let changed = own.take_changes();
            listed_names(own, changed)
        });
        let Some(names) = names.filter(|names| elements.is_adopted && !names.is_empty()) else { return };
        let mut proposal = Proposal::default();
        elements.propose(&mut proposal, &self.applied(), tenant, &names);
        let Changes { added_keys, removed_keys, .. } = elements.ledger.changes(&mut proposal);
        match elements.committer.commit(&Changes { added_keys, removed_keys, ..Changes::default() }) {
            Ok(()) => elements.ledger.commit(proposal),
            Err(refusal) => {
                lock(&self.news).failures.insert(tenant.to_owned(), Arc::new(refusal));
                return self.has_news.notify_one();
            }
        }
        let mut opened = names.iter().filter(|(_, names)| !names.is_empty()).map(|(address, _)| address);
        let was_cut = |cut: &BTreeSet<IpAddr>| cut.len() >= MAX_CUT_DESTINATIONS || opened.any(|it| cut.contains(it));
        let is_reopened = lock(&self.cut).get(tenant).is_some_and(was_cut);
        if is_reopened {
            // The sweep that follows notes again what stays cut.
            lock(&self.cut).remove(tenant);
            lock(&self.news).reopened.insert(tenant.to_owned());
            self.has_news.notify_one();
        }
    }
}

impl Elements {
    fn propose(
        &self,
        proposal: &mut Proposal<Part>,
        applied: &AppliedState,
        tenant: &str,
        names: &[(IpAddr, Vec<HostName>)],
    ) {
        let targets = HostTargets::new(applied, tenant);
        for (address, names) in names {
            self.ledger.propose(proposal, (tenant.to_owned(), *address), targets.render(*address, names));
        }
    }
}

impl Refill<'_> {
    /// Records that the kernel has taken the transaction, in which these subjects became what they are in `applied`.
    pub fn commit(
        self,
        applied: &AppliedState,
        subjects: impl Iterator<Item = Subject>,
        is_stale: impl Fn(&str) -> bool,
    ) {
        let Self { learning, mut elements, mut tenants, proposal } = self;
        elements.ledger.commit(proposal);
        let mut copy = learning.applied.write().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(&mut elements.is_adopted, true) {
            for subject in subjects {
                copy.follow(applied, &subject);
            }
        } else {
            *copy = applied.clone();
        }
        drop(copy);
        lock(&learning.cut).retain(|tenant, _| applied.tenants.contains_key(tenant));
        // Until just now the listener went by the old rules, and may have taken a new pair for an unlisted one.
        tenants.extend(learning.cache().iter().map(|(name, _)| name).filter(|it| is_stale(it)).cloned());
        for tenant in tenants {
            if let Some(own) = learning.cache().existing_mut(&tenant) {
                own.promote(|name| applied.lists(&tenant, name));
                own.save();
            }
            learning.open(&mut elements, &tenant);
        }
    }
}

fn listed_names(cache: &TenantCache, addresses: BTreeSet<IpAddr>) -> Vec<(IpAddr, Vec<HostName>)> {
    addresses.into_iter().map(|address| (address, cache.listed(address).cloned().collect())).collect()
}
