//! What the listener's thread and the main loop share: the pairs that were learnt, and their elements in the kernel.
//!
//! Learnt addresses lie in sets of their own. The main loop makes and removes those sets, and refills them in the same
//! transaction when a rule changes. The listener only adds and removes elements, and never waits for a lock that is
//! held across a transaction. Locks are taken in the order of the fields.

mod elements;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, TryLockError};

use postern_crds::internal::Subject;
use tokio::sync::Notify;

use self::elements::{Elements, Outdated, Part, with_relatives};
use super::cache::DnsCache;
use crate::place::{Place, lock};
use crate::rules::applied::{AppliedState, Translation};
use crate::rules::nft::{Changes, Committer, Proposal, Refusal};
use crate::rules::tables::ServiceVerdicts;

/// Past this many, every address that a tenant learns counts as one with a cut connection.
const MAX_CUT_DESTINATIONS: usize = 1024;

pub struct Learning {
    elements: Mutex<BTreeMap<Place, Elements>>,
    /// A copy of what is in force, which the main loop changes only after the kernel has taken a change.
    applied: RwLock<InForce>,
    cache: Mutex<DnsCache>,
    news: Mutex<News>,
    /// By tenant, where connections go that a sweep has cut.
    cut: Mutex<BTreeMap<String, BTreeSet<IpAddr>>>,
    /// The tenants of whose answers some have arrived and are not learnt yet.
    behind: Mutex<BTreeSet<String>>,
    /// Wakes the main loop.
    pub has_news: Notify,
}

/// What is in force in each place.
#[derive(Default)]
pub struct InForce {
    pub node: AppliedState,
    pods: BTreeMap<Place, AppliedState>,
}

impl InForce {
    /// `None` for a pod that has no rules, or no longer.
    pub fn at(&self, place: Place) -> Option<&AppliedState> {
        if place == Place::NODE { Some(&self.node) } else { self.pods.get(&place) }
    }

    /// The tenant's pods that have rules of their own.
    pub fn pods_of(&self, tenant: &str) -> impl Iterator<Item = Place> {
        self.pods.iter().filter(move |(_, own)| own.tenants.contains_key(tenant)).map(|(&place, _)| place)
    }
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
    elements: MutexGuard<'a, BTreeMap<Place, Elements>>,
    place: Place,
    tenants: BTreeSet<String>,
    proposal: Proposal<Part>,
}

impl Learning {
    pub fn new(committer: Committer, cache: DnsCache) -> Self {
        Self {
            elements: Mutex::new([(Place::NODE, Elements::new(committer))].into()),
            applied: RwLock::default(),
            cache: Mutex::new(cache),
            news: Mutex::default(),
            cut: Mutex::default(),
            behind: Mutex::default(),
            has_news: Notify::new(),
        }
    }

    pub fn applied(&self) -> RwLockReadGuard<'_, InForce> {
        self.applied.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn applied_mut(&self) -> RwLockWriteGuard<'_, InForce> {
        self.applied.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn cache(&self) -> MutexGuard<'_, DnsCache> {
        lock(&self.cache)
    }

    pub fn behind(&self) -> MutexGuard<'_, BTreeSet<String>> {
        lock(&self.behind)
    }

    pub fn take_news(&self) -> News {
        std::mem::take(&mut lock(&self.news))
    }

    /// Begins with a place, or stops trusting that its kernel holds what was put there.
    pub fn reset(&self, place: Place, committer: Committer) {
        lock(&self.elements).insert(place, Elements::new(committer));
    }

    /// Sends nothing more to this pod.
    pub fn leave(&self, pod: Place) {
        let mut elements = lock(&self.elements);
        elements.remove(&pod);
        self.applied_mut().pods.remove(&pod);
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

    /// Works out one place's elements as they must be in `applied`, and adds the difference to `changes`. That is done in full
    /// for the tenants that `is_stale` picks, and for all others at the `moved` addresses of Services.
    pub fn refill(
        &self,
        place: Place,
        applied: &AppliedState,
        is_stale: impl Fn(&str) -> bool,
        moved: &BTreeSet<IpAddr>,
        changes: &mut Changes,
    ) -> Refill<'_> {
        let (mut elements, mut proposal, mut tenants) = (lock(&self.elements), Proposal::default(), BTreeSet::new());
        if let Some(own) = elements.get_mut(&place) {
            if place == Place::NODE {
                tenants.extend(self.cache().iter().map(|(name, _)| name).filter(|it| is_stale(it)).cloned());
            }
            if applied.node.translation != Translation::Visible {
                tenants.extend(applied.tenants.keys().filter(|it| is_stale(it)).cloned());
            }
            tenants.extend(own.with_services.iter().filter(|it| is_stale(it)).cloned());
            for tenant in &tenants {
                let mut addresses = BTreeSet::from_iter(own.addresses_of(tenant));
                if ServiceVerdicts::of(applied, tenant).is_some() {
                    addresses.extend(applied.services.addresses(applied.node.translation));
                    own.with_services.insert(tenant.clone());
                } else if addresses.is_empty() {
                    own.with_services.remove(tenant);
                }
                let mut cache = self.cache();
                if let Some(learnt) = cache.existing_mut(tenant) {
                    learnt.promote(|name| applied.lists(tenant, name));
                    addresses.extend(learnt.listed_addresses());
                }
                let outdated = Outdated::new(addresses, applied, cache.tenant(tenant));
                drop(cache);
                own.propose(&mut proposal, applied, tenant, &outdated);
            }
            for tenant in own.with_services.difference(&tenants).filter(|_| !moved.is_empty()) {
                let outdated = Outdated::new(moved.clone(), applied, self.cache().tenant(tenant));
                own.propose(&mut proposal, applied, tenant, &outdated);
            }
            let difference = own.ledger.changes(&mut proposal);
            changes.added_keys.extend(difference.added_keys);
            changes.removed_keys.extend(difference.removed_keys);
        }
        Refill { learning: self, elements, place, tenants, proposal }
    }

    /// One pod's look-up opens an address for all of its tenant's on this node, wherever their rules are.
    fn open(&self, elements: &mut BTreeMap<Place, Elements>, tenant: &str) {
        let changed = self.cache().existing_mut(tenant).map(|own| own.take_changes()).unwrap_or_default();
        if changed.is_empty() {
            return;
        }
        let (in_force, mut opened) = (self.applied(), BTreeSet::new());
        for place in [Place::NODE].into_iter().chain(in_force.pods_of(tenant)) {
            let Some((own, applied)) = elements.get_mut(&place).filter(|it| it.is_adopted).zip(in_force.at(place))
            else {
                continue;
            };
            let outdated = Outdated::new(with_relatives(&changed, applied), applied, self.cache().tenant(tenant));
            if let Err(refusal) = own.send(applied, tenant, &outdated) {
                lock(&self.news).failures.insert(tenant.to_owned(), Arc::new(refusal));
                self.has_news.notify_one();
            } else {
                opened.extend(with_relatives(&outdated.opened().copied().collect(), applied));
            }
        }
        let was_cut = |cut: &BTreeSet<IpAddr>| cut.len() >= MAX_CUT_DESTINATIONS || !cut.is_disjoint(&opened);
        let is_reopened = lock(&self.cut).get(tenant).is_some_and(was_cut);
        if is_reopened {
            // The sweep that follows notes again what stays cut.
            lock(&self.cut).remove(tenant);
            lock(&self.news).reopened.insert(tenant.to_owned());
            self.has_news.notify_one();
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
        let Self { learning, mut elements, place, mut tenants, proposal } = self;
        let Some(own) = elements.get_mut(&place) else { return };
        own.ledger.commit(proposal);
        let mut in_force = learning.applied_mut();
        let copy = if place == Place::NODE { &mut in_force.node } else { in_force.pods.entry(place).or_default() };
        if std::mem::replace(&mut own.is_adopted, true) {
            for subject in subjects {
                copy.follow(applied, &subject);
            }
        } else {
            *copy = applied.clone();
        }
        drop(in_force);
        if place == Place::NODE {
            lock(&learning.cut).retain(|tenant, _| applied.tenants.contains_key(tenant));
            // Until just now the listener went by the old rules, and may have taken a new pair for an unlisted one.
            tenants.extend(learning.cache().iter().map(|(name, _)| name).filter(|it| is_stale(it)).cloned());
        }
        for tenant in tenants {
            if let Some(own) = learning.cache().existing_mut(&tenant) {
                own.promote(|name| applied.lists(&tenant, name));
                own.save();
            }
            learning.open(&mut elements, &tenant);
        }
    }
}
