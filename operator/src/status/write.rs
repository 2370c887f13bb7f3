//! Writes one status, and the Event that goes with a fault or a recovery.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use kube::api::{DynamicObject, PostParams};
use kube::{Api, Client};
use postern_compiler::{AnyStatus, ObjectId};
use postern_crds::status::{READY, Reason};
use serde_json::json;

use crate::event;
use crate::metrics::Metrics;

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
            tokio::spawn(event::record(self.client.clone(), self.metrics.clone(), self.event(&update)));
        }
        (update, result.map(|object| postern_runtime::version(&object)))
    }

    fn event(&self, update: &Update) -> Event {
        let (resource, key) = (update.id.kind.resource(), &update.id.key);
        let message = update.status.common.condition(READY).map_or("", |ready| &ready.message);
        tracing::info!(kind = resource.kind, object = %key, reason = %update.reason, detail = message, "Ready changed");
        let regarding = ObjectReference {
            api_version: Some(resource.api_version),
            kind: Some(resource.kind),
            name: Some(key.name.clone()),
            namespace: Some(key.namespace.clone()).filter(|namespace| !namespace.is_empty()),
            uid: Some(update.uid.clone()),
            ..ObjectReference::default()
        };
        event::new(regarding, update.reason.is_fault(), update.reason.name(), message, &self.identity)
    }
}
