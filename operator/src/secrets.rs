//! Writes the Secrets that hold peers' configurations and grants' tokens.
//!
//! The operator may not read tenants' Secrets, and so cannot watch these. It writes one again when its content
//! changes, when a retry is asked for, and when it becomes the leader.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::{Api, Client};
use postern_compiler::{ObjectId, SecretState, WantedSecret};
use postern_runtime::jittered_backoff;
use tokio::task::JoinSet;

use crate::metrics::Metrics;
use crate::write_limiter::WriteLimiter;

/// An admission policy keeps the operator from writing Secrets of any other type.
const TYPE: &str = "postern.dev/credential";
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(200);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(8);

/// What is known of one owner's Secret.
#[derive(Default)]
struct KnownSecret {
    /// The digest of what is known to be stored.
    stored: Option<String>,
    /// Whether an earlier leader has reported it as stored, which holds until a write says otherwise.
    trusted: bool,
    writing: bool,
    failures: u32,
    error: Option<String>,
}

pub struct SecretWriter {
    client: Client,
    metrics: Metrics,
    by_owner: BTreeMap<ObjectId, KnownSecret>,
    /// Each ends with the digest that it has stored.
    writes: JoinSet<(ObjectId, kube::Result<String>)>,
    limiter: WriteLimiter,
}

impl SecretWriter {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        Self {
            client: client.clone(),
            metrics: metrics.clone(),
            by_owner: BTreeMap::new(),
            writes: JoinSet::new(),
            limiter: WriteLimiter::default(),
        }
    }

    pub fn state(&self, wanted: &WantedSecret) -> SecretState {
        match self.by_owner.get(&wanted.owner) {
            None if wanted.is_in_status => SecretState::Stored,
            Some(known) if known.trusted || known.stored.as_ref() == Some(&wanted.digest) => SecretState::Stored,
            Some(KnownSecret { error: Some(error), .. }) => SecretState::Failed(error.clone()),
            _ => SecretState::Pending,
        }
    }

    /// Starts a write, unless this content is stored or another write for the same owner is under way.
    pub fn write(&mut self, wanted: WantedSecret) {
        let first = || KnownSecret { trusted: wanted.is_in_status, ..KnownSecret::default() };
        let known = self.by_owner.entry(wanted.owner.clone()).or_insert_with(first);
        if known.writing || known.stored.as_ref() == Some(&wanted.digest) {
            return;
        }
        known.writing = true;
        known.stored = None;
        let delay = match known.failures {
            0 => Duration::ZERO,
            failures => jittered_backoff(failures, FIRST_RETRY_DELAY, MAX_RETRY_DELAY),
        };
        let namespace = &wanted.owner.key.namespace;
        let api = Api::<Secret>::namespaced(self.client.clone(), namespace);
        let (metrics, permit) = (self.metrics.clone(), self.limiter.acquire(namespace));
        self.writes.spawn(async move {
            tokio::time::sleep(delay).await;
            let _permit = permit.await;
            let params = PatchParams::apply("postern-operator").force();
            let result = api.patch(&wanted.name, &params, &Patch::Apply(secret(&wanted))).await;
            metrics.count_write("Secret", &result);
            (wanted.owner, result.map(|_| wanted.digest))
        });
    }

    pub fn has_begun(&self, owner: &ObjectId) -> bool {
        self.by_owner.contains_key(owner)
    }

    pub fn forget(&mut self, owner: &ObjectId) {
        self.by_owner.remove(owner);
    }

    /// Waits for an owner whose write has ended. It can be cancelled without loss.
    pub async fn changed(&mut self) -> ObjectId {
        let Some(Ok((owner, result))) = self.writes.join_next().await else { return std::future::pending().await };
        if let Some(known) = self.by_owner.get_mut(&owner) {
            *known = match result {
                Ok(stored) => KnownSecret { stored: Some(stored), ..KnownSecret::default() },
                Err(error) => KnownSecret {
                    failures: known.failures + 1,
                    error: Some(error.to_string()),
                    ..KnownSecret::default()
                },
            };
        }
        owner
    }
}

fn secret(wanted: &WantedSecret) -> Secret {
    let resource = wanted.owner.kind.resource();
    let owner = OwnerReference {
        api_version: resource.api_version,
        kind: resource.kind,
        name: wanted.owner.key.name.clone(),
        uid: wanted.owner_uid.clone(),
        controller: Some(true),
        ..OwnerReference::default()
    };
    let name = Some(wanted.name.clone());
    Secret {
        metadata: ObjectMeta { name, owner_references: Some(vec![owner]), ..ObjectMeta::default() },
        type_: Some(TYPE.into()),
        data: Some([(wanted.key.into(), ByteString(wanted.content.clone().into_bytes()))].into()),
        ..Secret::default()
    }
}
