//! Writes one status, and the Event that goes with a fault or a recovery.

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{DynamicObject, ObjectMeta, PostParams};
use kube::{Api, Client};
use postern_compiler::{AnyStatus, ObjectId};
use postern_crds::status::{READY, Reason};
use serde_json::json;

use crate::metrics::Metrics;

const MAX_NOTE_BYTES: usize = 1024;

pub struct Update {
    pub id: ObjectId,
    pub uid: String,
    /// The version of the object that `status` is true of. The write fails on any other.
    pub version: i64,
    pub status: AnyStatus,
    pub reason: Reason,
    pub announce: bool,
}

#[derive(Clone)]
pub struct Writer {
    pub client: Client,
    pub identity: String,
    pub metrics: Metrics,
}

impl Writer {
    /// Returns the object's new version.
    pub async fn write(self, update: Update) -> (Update, kube::Result<i64>) {
        let (resource, key) = (update.id.kind.resource(), &update.id.key);
        let api: Api<DynamicObject> = match key.namespace.as_str() {
            "" => Api::all_with(self.client.clone(), &resource),
            namespace => Api::namespaced_with(self.client.clone(), namespace, &resource),
        };
        // The status subresource takes all else from the stored object, so a large spec need not be sent.
        let mut object = DynamicObject::new(&key.name, &resource).data(json!({"status": update.status}));
        object.metadata.resource_version = Some(update.version.to_string());
        let result = api.replace_status(&key.name, &PostParams::default(), &object).await;
        self.metrics.count_write(&resource.kind, &result);
        if result.is_ok() && update.announce {
            tokio::spawn(self.clone().announce(self.event(&update)));
        }
        (update, result.map(|object| postern_runtime::version(&object)))
    }

    fn event(&self, update: &Update) -> Event {
        let (resource, key) = (update.id.kind.resource(), &update.id.key);
        let message = update.status.common.condition(READY).map_or("", |ready| &ready.message);
        tracing::info!(kind = resource.kind, object = %key, reason = %update.reason, detail = message, "Ready changed");
        let namespace = Some(key.namespace.clone()).filter(|namespace| !namespace.is_empty());
        Event {
            metadata: ObjectMeta {
                generate_name: Some("postern-".into()),
                namespace: namespace.clone().or_else(|| Some("default".into())),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(resource.api_version),
                kind: Some(resource.kind),
                name: Some(key.name.clone()),
                namespace,
                uid: Some(update.uid.clone()),
                ..ObjectReference::default()
            }),
            type_: Some(if update.reason.is_fault() { "Warning" } else { "Normal" }.into()),
            reason: Some(update.reason.to_string()),
            note: Some(message[..message.floor_char_boundary(MAX_NOTE_BYTES)].to_owned()),
            action: Some("Enforce".into()),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some("postern.dev/operator".into()),
            reporting_instance: Some(self.identity.clone()),
            ..Event::default()
        }
    }

    async fn announce(self, event: Event) {
        let api = Api::namespaced(self.client, event.metadata.namespace.as_deref().unwrap_or_default());
        let result = api.create(&PostParams::default(), &event).await;
        self.metrics.count_write("Event", &result);
        if let Err(error) = result {
            tracing::debug!(%error, "recording an Event failed");
        }
    }
}
