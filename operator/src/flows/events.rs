//! The Warning Event on a pod whose connection was refused.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use kube::Client;
use postern_crds::internal::PodRefusal;
use postern_crds::v1alpha1::flows::{Flow, FlowId};
use tokio::time::Instant;

use crate::event;
use crate::metrics::Metrics;

const REASON: &str = "ConnectionDenied";
/// Within this time a pod gets one Event for each destination, and no more than these in all.
const WINDOW: Duration = Duration::from_secs(5 * 60);
const MAX_PER_POD: usize = 10;
const MAX_PER_TENANT: usize = 50;

pub struct RefusalEvents {
    identity: String,
    /// By namespace, when each Event was made, for which pod's UID and for what.
    recent: BTreeMap<String, Vec<(Instant, String, FlowId)>>,
    unsent: Vec<Event>,
}

impl RefusalEvents {
    pub fn new(identity: &str) -> Self {
        Self { identity: identity.to_owned(), recent: BTreeMap::new(), unsent: Vec::new() }
    }

    /// Makes Events of the refusals that the limits have room for.
    pub fn offer(&mut self, namespace: &str, refusals: Vec<PodRefusal>, now: Instant) {
        for PodRefusal { pod, pod_uid, flow } in refusals {
            let recent = self.recent.entry(namespace.to_owned()).or_default();
            recent.retain(|(made, ..)| now < *made + WINDOW);
            let own = Vec::from_iter(recent.iter().filter(|(_, uid, _)| *uid == pod_uid).map(|(.., id)| id));
            if recent.len() >= MAX_PER_TENANT || own.len() >= MAX_PER_POD || own.contains(&&flow.id()) {
                continue;
            }
            recent.push((now, pod_uid.clone(), flow.id()));
            let regarding = ObjectReference {
                api_version: Some("v1".into()),
                kind: Some("Pod".into()),
                name: Some(pod),
                namespace: Some(namespace.to_owned()),
                uid: Some(pod_uid),
                ..ObjectReference::default()
            };
            self.unsent.push(event::new(regarding, true, REASON, &note(namespace, &flow), &self.identity));
        }
    }

    pub async fn send(&mut self, client: &Client, metrics: &Metrics, at_once: usize) {
        let now = Instant::now();
        self.recent.retain(|_, made| made.last().is_some_and(|(last, ..)| now < *last + WINDOW));
        let events = stream::iter(std::mem::take(&mut self.unsent));
        events.for_each_concurrent(at_once, |event| event::record(client.clone(), metrics.clone(), event)).await;
    }
}

fn note(namespace: &str, flow: &Flow) -> String {
    let destination = match (&flow.host, &flow.service) {
        (Some(host), _) => format!("{host} ({})", flow.address),
        (None, Some(service)) => format!("the Service {service} ({})", flow.address),
        (None, None) => flow.address.clone(),
    };
    let cause = match (&flow.policy, &flow.rule) {
        (Some(policy), Some(rule)) => format!("the rule {rule} of the ForwardingPolicy {policy} denies it"),
        (Some(policy), None) => format!("the ForwardingPolicy {policy} denies it by default"),
        (None, _) => format!("no TenantEgressRule of {namespace} opens it for this pod"),
    };
    format!("A connection to {destination} on {} was refused: {cause}", flow.port_text())
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;
    use postern_crds::v1alpha1::flows::FlowVerdict;

    use super::*;

    #[test]
    fn a_pod_that_scans_gets_few_events_and_leaves_room_for_its_neighbours() {
        let refusals = |pod: &str, count: usize| {
            let flow = |to| Flow::new("Pod/a".into(), to, "TCP".into(), FlowVerdict::Denied, Timestamp::UNIX_EPOCH);
            let refusal =
                |index| PodRefusal { pod: pod.into(), pod_uid: pod.into(), flow: flow(format!("10.0.0.{index}")) };
            Vec::from_iter((0..count).map(refusal))
        };
        let (mut events, now) = (RefusalEvents::new("operator"), Instant::now());
        events.offer("acme", refusals("scanner", 200), now);
        events.offer("acme", [refusals("web", 1), refusals("web", 1)].concat(), now);
        assert_eq!(events.unsent.len(), MAX_PER_POD + 1);
        (0..100).for_each(|pod| events.offer("acme", refusals(&pod.to_string(), 1), now));
        events.offer("beta", refusals("web", 1), now);
        events.offer("acme", refusals("web", 1), now + WINDOW);
        assert_eq!(events.unsent.len(), MAX_PER_TENANT + 2);
    }
}
