//! Kubernetes Events.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};

use crate::metrics::Metrics;

const MAX_NOTE_BYTES: usize = 1024;
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

/// `identity` names this replica. The Event of a cluster-scoped object goes into the namespace `default`.
pub fn new(regarding: ObjectReference, is_warning: bool, reason: &str, note: &str, identity: &str) -> Event {
    Event {
        metadata: ObjectMeta {
            generate_name: Some("postern-".into()),
            namespace: regarding.namespace.clone().or_else(|| Some("default".into())),
            ..ObjectMeta::default()
        },
        regarding: Some(regarding),
        type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
        reason: Some(reason.to_owned()),
        note: Some(note[..note.floor_char_boundary(MAX_NOTE_BYTES)].to_owned()),
        action: Some("Enforce".into()),
        event_time: Some(MicroTime(Timestamp::now())),
        reporting_controller: Some("postern.dev/operator".into()),
        reporting_instance: Some(identity.to_owned()),
        ..Event::default()
    }
}

/// An Event that cannot be written is given up.
pub async fn record(client: Client, metrics: Metrics, event: Event) {
    let api = Api::namespaced(client, event.metadata.namespace.as_deref().unwrap_or_default());
    let Ok(result) = tokio::time::timeout(WRITE_TIMEOUT, api.create(&PostParams::default(), &event)).await else {
        return tracing::debug!("recording an Event timed out");
    };
    metrics.count_write("Event", &result);
    if let Err(error) = result {
        tracing::debug!(%error, "recording an Event failed");
    }
}
