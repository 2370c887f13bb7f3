//! `FlowLog`: what one tenant's workloads have reached, or were refused.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The name of each namespace's one FlowLog.
pub const FLOW_LOG: &str = "postern";
pub const MAX_FLOWS: usize = 1000;
/// How many workloads' labels a log keeps, and how many of each.
pub const MAX_WORKLOADS: usize = 100;
pub const MAX_LABELS: usize = 12;
/// A flow that has not been seen for this long is forgotten when the log is next written.
pub const RETENTION: SignedDuration = SignedDuration::from_hours(30 * 24);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "FlowLog", namespaced, derive = "PartialEq")]
#[kube(
    doc = "What the namespace's workloads have reached or were refused. The operator writes it, for `postern flows`."
)]
#[kube(printcolumn(name = "Dropped", type_ = "integer", json_path = ".spec.dropped"))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FlowLogSpec {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_FLOWS))]
    pub flows: Vec<Flow>,
    /// The labels that all recorded pods of each workload have in common.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub workloads: BTreeMap<String, BTreeMap<String, String>>,
    /// At least this many connections are missing from `flows`, because a limit was reached.
    #[serde(default)]
    pub dropped: i64,
    /// When that last happened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_dropped_time: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum FlowVerdict {
    Allowed,
    WouldDeny,
    Denied,
}

/// What is at an address, if that is something of the cluster's outside the tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Place {
    Node,
    OtherTenant,
    SystemPod,
}

/// All connections of one workload to one destination that got one verdict.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Flow {
    /// Such as `Deployment/web` or `Pod/debug`, or `uid:5000` for the tenant's user.
    pub workload: String,
    /// The name that was looked up for the address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    /// `NAMESPACE/NAME`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    /// The address that was dialled last.
    pub address: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<Place>,
    /// `TCP`, `UDP`, `SCTP`, `ICMP` for an echo, or else the protocol's number.
    pub protocol: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 0, max = 65535))]
    pub port: Option<u16>,
    /// `WouldDeny`: it passed, and would not if the tenant's `Audit` rules were enforced.
    pub verdict: FlowVerdict,
    /// The egress rule that allowed it last, or the rule of `policy` that denied it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// The ForwardingPolicy that denied it last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy: Option<String>,
    /// At least this many connections.
    pub count: i64,
    pub last_time: Time,
}

/// The most telling name of where a flow went.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    Service(String),
    Host(String),
    Address(String),
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Service(name) => write!(f, "service:{name}"),
            Self::Host(text) | Self::Address(text) => f.write_str(text),
        }
    }
}

/// What tells one flow from another.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId {
    workload: String,
    destination: Destination,
    protocol: String,
    port: Option<u16>,
    verdict: FlowVerdict,
}

impl Flow {
    /// One connection.
    pub fn new(workload: String, address: String, protocol: String, verdict: FlowVerdict, time: Timestamp) -> Self {
        let (host, service, place, port, rule, policy) = Default::default();
        // The API server stores whole seconds.
        let last_time = Time(Timestamp::from_second(time.as_second()).unwrap_or(time));
        Self { workload, host, service, address, place, protocol, port, verdict, rule, policy, count: 1, last_time }
    }

    pub fn destination(&self) -> Destination {
        match (&self.service, &self.host) {
            (Some(service), _) => Destination::Service(service.clone()),
            (None, Some(host)) => Destination::Host(host.clone()),
            (None, None) => Destination::Address(self.address.clone()),
        }
    }

    pub fn id(&self) -> FlowId {
        let (workload, protocol) = (self.workload.clone(), self.protocol.clone());
        FlowId { workload, destination: self.destination(), protocol, port: self.port, verdict: self.verdict }
    }

    /// `443/TCP`, or the protocol alone.
    pub fn port_text(&self) -> String {
        self.port.map_or_else(|| self.protocol.clone(), |port| format!("{port}/{}", self.protocol))
    }

    /// Takes in further connections with the same [`Self::id`].
    pub fn absorb(&mut self, other: Self) {
        let count = self.count.saturating_add(other.count);
        if other.last_time >= self.last_time {
            *self = other;
        }
        self.count = count;
    }

    /// A scan leaves many addresses that were each tried once, and those are the first to make room.
    fn worth(&self) -> (bool, bool, Timestamp) {
        (self.host.is_some() || self.service.is_some(), self.count > 1, self.last_time.0)
    }
}

impl FlowLogSpec {
    pub fn note_dropped(&mut self, connections: i64, now: Timestamp) {
        if connections > 0 {
            self.dropped = self.dropped.saturating_add(connections);
            self.last_dropped_time = Some(Time(now));
        }
    }

    /// Takes in the labels of one of a workload's pods. A selector must fit them all.
    pub fn note_labels(&mut self, workload: String, labels: BTreeMap<String, String>) {
        match self.workloads.get_mut(&workload) {
            Some(common) => common.retain(|key, value| labels.get(key) == Some(value)),
            None => drop(self.workloads.insert(workload, labels)),
        }
    }

    /// Adds what was recorded since, and keeps to the limits. The flows end up in the order of their ids.
    pub fn merge(&mut self, newer: Self, now: Timestamp) {
        let mut by_id: BTreeMap<FlowId, Flow> = BTreeMap::new();
        for flow in std::mem::take(&mut self.flows).into_iter().chain(newer.flows) {
            match by_id.get_mut(&flow.id()) {
                Some(known) => known.absorb(flow),
                None => drop(by_id.insert(flow.id(), flow)),
            }
        }
        self.flows = by_id.into_values().filter(|flow| now.duration_since(flow.last_time.0) < RETENTION).collect();
        self.dropped = self.dropped.saturating_add(newer.dropped);
        self.last_dropped_time = self.last_dropped_time.take().max(newer.last_dropped_time);
        if self.flows.len() > MAX_FLOWS {
            self.flows.sort_by_key(|flow| std::cmp::Reverse(flow.worth()));
            let lost = self.flows.drain(MAX_FLOWS..).fold(0, |sum: i64, flow| sum.saturating_add(flow.count));
            self.note_dropped(lost, now);
            self.flows.sort_by_cached_key(Flow::id);
        }

        for (workload, labels) in newer.workloads {
            self.note_labels(workload, labels);
        }
        let mut latest_first = Vec::from_iter(&self.flows);
        latest_first.sort_by_key(|flow| std::cmp::Reverse(flow.last_time.0));
        let mut kept = BTreeSet::new();
        for flow in latest_first {
            if kept.len() < MAX_WORKLOADS {
                kept.insert(&flow.workload);
            }
        }
        self.workloads.retain(|workload, _| kept.contains(workload));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(flows: impl IntoIterator<Item = Flow>) -> FlowLogSpec {
        FlowLogSpec { flows: flows.into_iter().collect(), ..FlowLogSpec::default() }
    }

    fn flow(address: &str, host: Option<&str>, second: i64) -> Flow {
        let time = Timestamp::from_second(second).unwrap();
        let flow = Flow::new("Pod/web".into(), address.into(), "TCP".into(), FlowVerdict::WouldDeny, time);
        Flow { host: host.map(Into::into), ..flow }
    }

    #[test]
    fn a_workload_keeps_the_labels_that_all_its_pods_have() {
        let with_role = |role: &str| {
            let mut log = log([flow("192.0.2.1", None, 10)]);
            log.note_labels("Pod/web".into(), [("db".into(), "main".into()), ("role".into(), role.into())].into());
            log
        };
        let mut stored = with_role("primary");
        stored.merge(with_role("replica"), Timestamp::UNIX_EPOCH);
        assert_eq!(Vec::from_iter(stored.workloads["Pod/web"].keys()), ["db"]);
    }

    #[test]
    fn connections_to_one_name_are_one_flow_whatever_its_address() {
        let mut stored = log([flow("192.0.2.1", Some("a.example"), 10)]);
        stored
            .merge(log([flow("192.0.2.2", Some("a.example"), 20), flow("192.0.2.2", None, 20)]), Timestamp::UNIX_EPOCH);
        let counts = Vec::from_iter(stored.flows.iter().map(|it| (it.destination().to_string(), it.count)));
        assert_eq!(counts, [("a.example".into(), 2), ("192.0.2.2".into(), 1)]);
        assert_eq!((stored.flows[0].last_time.0.as_second(), stored.dropped), (20, 0));
    }

    #[test]
    fn a_scan_displaces_no_name_and_the_log_says_what_it_lost() {
        let mut stored = log([flow("192.0.2.1", Some("a.example"), 10)]);
        let scan = (0..MAX_FLOWS + 5).map(|index| flow(&format!("10.0.{}.{}", index / 256, index % 256), None, 20));
        stored.merge(log(scan), Timestamp::UNIX_EPOCH);
        assert_eq!((stored.flows.len(), stored.dropped), (MAX_FLOWS, 6));
        assert_eq!(stored.flows[0].host.as_deref(), Some("a.example"));
        assert!(stored.last_dropped_time.is_some());
    }

    #[test]
    fn an_old_flow_is_forgotten_with_its_workload() {
        let mut stored = log([flow("192.0.2.1", None, 0)]);
        stored.workloads.insert("Pod/web".into(), BTreeMap::new());
        stored.merge(log([]), Timestamp::UNIX_EPOCH + RETENTION);
        assert_eq!(stored, log([]));
    }
}
