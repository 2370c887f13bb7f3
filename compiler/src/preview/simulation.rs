//! Performs effects in memory.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::internal::AllocationSpec;
use postern_crds::status::Reason;
use postern_runtime::Key;

use crate::{
    Claim, Effect, NumberRequest, ObjectId, Pool, Provisioned, SecretState, Snapshot, StatusField, WantedSecret,
};

#[derive(Debug, Default)]
pub(super) struct Simulation {
    /// By pool and holder.
    numbers: BTreeMap<(Pool, String), Claim>,
    taken: BTreeSet<(Pool, u16)>,
    last_peer: u16,
    key_holders: BTreeMap<String, Key>,
    expiries: BTreeMap<Key, AllocationSpec>,
    uid_holders: BTreeMap<u32, String>,
}

impl Simulation {
    /// Starts from what the objects' statuses tell of the real operator's decisions. Where they tell nothing, an older
    /// object is served before a younger one.
    pub fn new(snapshot: &Snapshot, exempt: &BTreeSet<String>, mut uid_holders: BTreeMap<u32, String>) -> Self {
        let caches = &snapshot.caches;
        for (&uid, claimants) in &snapshot.uid_claims {
            let tenants = claimants.difference(exempt).filter_map(|name| caches.tenants.named(name));
            // A UID cannot change, so a Conflict stays true of later generations.
            let (losers, others): (Vec<_>, Vec<_>) =
                tenants.partition(|tenant| tenant.header.status.reason() == Some(Reason::Conflict));
            if !losers.is_empty()
                && let Some(holder) = others.into_iter().min_by_key(|tenant| tenant.header.age())
            {
                uid_holders.entry(uid).or_insert_with(|| holder.header.id.key.name.clone());
            }
        }

        let mut peers = Vec::from_iter(caches.peers.iter().filter(|(key, _)| !exempt.contains(&key.namespace)));
        peers.sort_by_key(|(_, peer)| (!peer.header.status.has(StatusField::Address), peer.header.age()));
        let mut key_holders = BTreeMap::new();
        for (key, peer) in peers {
            let is_entitled = peer.object.spec.check_entitlement(snapshot.tenant(&key.namespace)).is_ok();
            if is_entitled || peer.header.status.has(StatusField::Address) {
                key_holders.entry(peer.object.spec.public_key.0.clone()).or_insert_with(|| key.clone());
            }
        }

        let mut expiries = BTreeMap::new();
        for (key, grant) in caches.grants.iter() {
            if let Some(expiry) = grant.header.status.time(StatusField::ExpiresAt) {
                let spec = AllocationSpec { holder: key.to_string(), public_key: None, expires_at: Some(Time(expiry)) };
                expiries.insert(key.clone(), spec);
            }
        }
        let mut simulation = Self { uid_holders, key_holders, expiries, ..Self::default() };
        // A peer that has its addresses keeps them when the pool runs out.
        for (key, _) in caches.peers.iter().filter(|(_, peer)| peer.header.status.has(StatusField::Address)) {
            let spec = AllocationSpec { holder: key.to_string(), public_key: None, expires_at: None };
            simulation.allocate(NumberRequest { pool: Pool::Peer, spec, range: 1..=u16::MAX });
        }
        simulation
    }

    /// Returns whether compiling again could give another result.
    pub fn perform(&mut self, effects: Vec<Effect>) -> bool {
        let before = self.numbers.len() + self.expiries.len();
        for effect in effects {
            match effect {
                Effect::AllocateNumber(request) => self.allocate(request),
                Effect::RecordExpiry(spec) => {
                    self.expiries.entry(Key::parse(&spec.holder)).or_insert(spec);
                }
                Effect::AssignUid { uid, tenant } => {
                    self.uid_holders.insert(uid, tenant);
                }
                Effect::WriteSecret(_) => {}
            }
        }
        self.numbers.len() + self.expiries.len() > before
    }

    fn allocate(&mut self, request: NumberRequest) {
        if self.number(&request) != Claim::Pending {
            return;
        }
        let NumberRequest { pool, spec, range } = request;
        let first = if pool == Pool::Peer { self.last_peer.max(*range.start()) } else { *range.start() };
        let mut claim = Claim::Exhausted;
        if let Some(free) = (first..=*range.end()).find(|&number| !self.taken.contains(&(pool, number))) {
            self.taken.insert((pool, free));
            claim = Claim::Held(free);
            if pool == Pool::Peer {
                self.last_peer = free;
            }
        }
        self.numbers.insert((pool, spec.holder), claim);
    }
}

impl Provisioned for Simulation {
    fn number(&self, request: &NumberRequest) -> Claim {
        self.numbers.get(&(request.pool, request.spec.holder.clone())).copied().unwrap_or(Claim::Pending)
    }

    fn key_holders(&self, public_key: &str) -> Vec<Key> {
        Vec::from_iter(self.key_holders.get(public_key).cloned())
    }

    fn recorded_expiry(&self, grant: &Key) -> Option<&AllocationSpec> {
        self.expiries.get(grant)
    }

    fn uid_holder(&self, uid: u32) -> Option<&str> {
        self.uid_holders.get(&uid).map(String::as_str)
    }

    fn secret(&self, _: &WantedSecret) -> SecretState {
        SecretState::Stored
    }

    /// An object that the real operator has served names its Secret in its status, which the compiler reads itself.
    fn has_served(&self, _: &ObjectId) -> bool {
        false
    }
}
