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
use postern_crds::internal::digest;
use postern_runtime::jittered_backoff;
use tokio::task::JoinSet;

use crate::metrics::Metrics;
use crate::objects::{Header, ObjectId};
use crate::turns::Turns;

/// An admission policy keeps the operator from writing Secrets of any other type.
const TYPE: &str = "postern.dev/credential";

/// One Secret as it should be.
pub struct Parcel<'a> {
    pub owner: &'a Header,
    /// Ends the Secret's name.
    pub suffix: &'static str,
    pub key: &'static str,
    pub content: String,
    /// The field of the owner's status that names the Secret.
    pub status_field: &'static str,
}

#[derive(Default)]
struct Delivery {
    /// The digest of what is known to be stored.
    stored: Option<String>,
    /// Whether an earlier leader has reported it as stored, which holds until a write says otherwise.
    trusted: bool,
    writing: bool,
    failures: u32,
    error: Option<String>,
}

pub struct Deliveries {
    client: Client,
    metrics: Metrics,
    all: BTreeMap<ObjectId, Delivery>,
    writes: JoinSet<(ObjectId, kube::Result<String>)>,
    turns: Turns,
}

impl Deliveries {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        let turns = Turns::default();
        Self { client: client.clone(), metrics: metrics.clone(), all: BTreeMap::new(), writes: JoinSet::new(), turns }
    }

    /// The Secret's name once it is stored, and until then what is being waited for.
    pub fn deliver(&mut self, parcel: Parcel<'_>) -> Result<String, String> {
        let Header { id, request, status, .. } = parcel.owner;
        let name = postern_crds::secret_name(&id.key.name, parcel.suffix);
        let wanted = digest(format!("{} {:?} {}", request.uid, request.retry, parcel.content));
        let reported = status.own.contains_key(parcel.status_field)
            && status.common.observed_generation == Some(request.generation);
        let delivery =
            self.all.entry(id.clone()).or_insert_with(|| Delivery { trusted: reported, ..Delivery::default() });
        let stored = delivery.stored.as_ref() == Some(&wanted);
        if !stored && !delivery.writing {
            (delivery.writing, delivery.stored) = (true, None);
            let wait = (delivery.failures > 0)
                .then(|| jittered_backoff(delivery.failures, Duration::from_millis(200), Duration::from_secs(8)));
            let (api, secret) =
                (Api::<Secret>::namespaced(self.client.clone(), &id.key.namespace), secret(&name, parcel));
            let (id, name, metrics) = (id.clone(), name.clone(), self.metrics.clone());
            let turn = self.turns.take(&id.key.namespace);
            self.writes.spawn(async move {
                tokio::time::sleep(wait.unwrap_or_default()).await;
                let _turn = turn.await;
                let result =
                    api.patch(&name, &PatchParams::apply("postern-operator").force(), &Patch::Apply(secret)).await;
                metrics.count_write("Secret", &result);
                (id, result.map(|_| wanted))
            });
        }
        match &delivery.error {
            _ if stored || delivery.trusted => Ok(name),
            Some(error) => Err(format!("writing the Secret {name} failed, and is being retried: {error}")),
            None => Err(format!("writing the Secret {name}")),
        }
    }

    pub fn has_begun(&self, owner: &ObjectId) -> bool {
        self.all.contains_key(owner)
    }

    /// The Secret itself goes with its owner.
    pub fn forget(&mut self, owner: &ObjectId) {
        self.all.remove(owner);
    }

    /// Waits for an owner whose write has ended. It can be cancelled without loss.
    pub async fn changed(&mut self) -> ObjectId {
        let Some(Ok((id, result))) = self.writes.join_next().await else { return std::future::pending().await };
        if let Some(delivery) = self.all.get_mut(&id) {
            *delivery = match result {
                Ok(stored) => Delivery { stored: Some(stored), ..Delivery::default() },
                Err(error) => {
                    Delivery { failures: delivery.failures + 1, error: Some(error.to_string()), ..Delivery::default() }
                }
            };
        }
        id
    }
}

fn secret(name: &str, Parcel { owner, key, content, .. }: Parcel<'_>) -> Secret {
    let resource = owner.id.kind.resource();
    let owner = OwnerReference {
        api_version: resource.api_version,
        kind: resource.kind,
        name: owner.id.key.name.clone(),
        uid: owner.request.uid.clone(),
        controller: Some(true),
        ..OwnerReference::default()
    };
    Secret {
        metadata: ObjectMeta { name: Some(name.into()), owner_references: Some(vec![owner]), ..ObjectMeta::default() },
        type_: Some(TYPE.into()),
        data: Some([(key.into(), ByteString(content.into_bytes()))].into()),
        ..Secret::default()
    }
}
