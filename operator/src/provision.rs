//! Performs the compiler's effects, and tells it what has come of them.

use std::collections::BTreeMap;

use kube::Client;
use postern_compiler::{
    Caches, Claim, Effect, Kind, NumberRequest, ObjectId, Pool, Provisioned, SecretState, WantedSecret,
};
use postern_crds::internal::{AllocationSpec, Subject};
use postern_runtime::Key;

use crate::allocate::{Allocator, Holder};
use crate::metrics::Metrics;
use crate::secrets::SecretWriter;

/// No call waits for the API server. A write is started at once, and [`Self::changed`] names the subject when it has ended.
pub struct Provisioner {
    allocator: Allocator,
    secrets: SecretWriter,
    /// Which tenant holds each UID. The Plans' labels remember this for the next leader.
    uid_holders: BTreeMap<u32, String>,
}

impl Provisioner {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        Self {
            allocator: Allocator::new(client, metrics),
            secrets: SecretWriter::new(client, metrics),
            uid_holders: BTreeMap::new(),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.allocator.table().is_synced()
    }

    pub fn perform(&mut self, effects: impl IntoIterator<Item = Effect>) {
        for effect in effects {
            match effect {
                Effect::AllocateNumber(request) => self.allocator.update(|table| table.allocate(request)),
                Effect::RecordExpiry(spec) => self.allocator.update(|table| table.record_expiry(spec)),
                Effect::AssignUid { uid, tenant } => {
                    self.uid_holders.insert(uid, tenant);
                }
                Effect::WriteSecret(secret) => self.secrets.write(secret),
            }
        }
    }

    /// Frees what a deleted object had. Its Secret goes by itself, since the object owns it.
    pub fn release(&mut self, object: &ObjectId) {
        self.secrets.forget(object);
        if let Some(holder) = holder_of(object) {
            self.allocator.update(|table| table.release(&holder));
        }
    }

    /// Frees the Allocations that have long been without their holder. Returns whether a request has found its pool full
    /// since the last call, in which case it is worth making again.
    pub fn collect_garbage(&mut self, caches: &Caches) -> bool {
        let exists = |(pool, holder): &Holder| {
            let key = Key::parse(holder);
            match pool {
                Pool::Node => caches.nodes.get(&key).is_some_and(|node| node.role().is_some()),
                Pool::Peer => caches.peers.get(&key).is_some(),
                Pool::Grant => caches.grants.get(&key).is_some(),
            }
        };
        self.allocator.update(|table| table.collect_garbage(exists, tokio::time::Instant::now()))
    }

    /// Waits for subjects that would now compile differently. It can be cancelled without loss.
    pub async fn changed(&mut self) -> Vec<Subject> {
        let subject_of = |(pool, holder): Holder| match pool {
            Pool::Node => Subject::Cluster,
            Pool::Peer | Pool::Grant => Subject::Tenant(Key::parse(&holder).namespace),
        };
        tokio::select! {
            holders = self.allocator.changed() => holders.into_iter().map(subject_of).collect(),
            owner = self.secrets.changed() => vec![Subject::Tenant(owner.key.namespace)],
        }
    }
}

fn holder_of(object: &ObjectId) -> Option<Holder> {
    match object.kind {
        Kind::Peer => Some((Pool::Peer, object.key.to_string())),
        Kind::Grant => Some((Pool::Grant, object.key.to_string())),
        Kind::Tenant | Kind::EgressRule | Kind::Policy | Kind::Bridge => None,
    }
}

impl Provisioned for Provisioner {
    fn number(&self, request: &NumberRequest) -> Claim {
        self.allocator.table().number(request)
    }

    fn key_holders(&self, public_key: &str) -> Vec<Key> {
        self.allocator.table().key_holders(public_key).map(Key::parse).collect()
    }

    fn recorded_expiry(&self, grant: &Key) -> Option<&AllocationSpec> {
        self.allocator.table().recorded_expiry(&grant.to_string())
    }

    fn uid_holder(&self, uid: u32) -> Option<&str> {
        self.uid_holders.get(&uid).map(String::as_str)
    }

    fn secret(&self, wanted: &WantedSecret) -> SecretState {
        self.secrets.state(wanted)
    }

    fn has_served(&self, object: &ObjectId) -> bool {
        self.secrets.has_begun(object) || holder_of(object).is_some_and(|holder| self.allocator.table().holds(&holder))
    }
}
