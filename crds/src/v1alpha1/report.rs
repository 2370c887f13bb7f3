//! `NodeReport`, and what two nodes' reports together say of the path between them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::internal;

/// How many unanswered paths a report lists.
pub const MAX_PATHS: usize = 64;
/// How many VPN peers' endpoints a report lists, and how many bridges'.
pub const MAX_ENDPOINTS: usize = 512;

/// Every Plan version up to `appliedThrough` is in force on the node, or is listed in `failures`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "NodeReport", derive = "PartialEq")]
#[kube(doc = "Internal: what the daemon of the node of the same name has applied.")]
#[kube(printcolumn(name = "Applied", type_ = "integer", json_path = ".spec.appliedThrough"))]
#[kube(printcolumn(name = "Locked", type_ = "boolean", json_path = ".spec.tablesLocked"))]
#[kube(printcolumn(name = "WireGuard", type_ = "string", json_path = ".spec.wireguard"))]
#[kube(printcolumn(name = "Failure", type_ = "string", json_path = ".spec.failures[0].message"))]
#[non_exhaustive]
pub struct NodeReportSpec {
    #[serde(flatten)]
    pub plans: internal::NodeReportSpec,
    /// How it reaches the other nodes. A daemon that enforces nothing leaves it out, and so does one that cannot probe.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transit: Option<TransitReport>,
}

impl NodeReportSpec {
    pub fn new(plans: internal::NodeReportSpec, transit: Option<TransitReport>) -> Self {
        Self { plans, transit }
    }

    pub fn unanswered_paths(&self) -> &[UnansweredPath] {
        self.transit.as_ref().map_or(&[], |transit| &transit.unanswered)
    }

    pub fn has_more_unanswered_paths(&self) -> bool {
        self.transit.as_ref().is_some_and(|transit| transit.more_unanswered)
    }

    /// Whether the node works as nodes did before there were probes, and may not answer them: its daemon is older, or it has
    /// neither a role nor IPv6.
    pub fn is_unprobed(&self) -> bool {
        self.transit.is_none() && !self.gaps.contains_key(&internal::Feature::Addresses)
    }

    /// `None` if that path answers, or is not listed.
    pub fn path_to(&self, node: &str) -> Option<&UnansweredPath> {
        self.unanswered_paths().iter().find(|path| path.node == node)
    }
}

impl Deref for NodeReportSpec {
    type Target = internal::NodeReportSpec;

    fn deref(&self) -> &Self::Target {
        &self.plans
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TransitReport {
    /// That of its tunnel to other nodes.
    #[schemars(length(max = 44))]
    pub public_key: String,
    /// The paths to Ready nodes that an object could need, and that do not answer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_PATHS))]
    pub unanswered: Vec<UnansweredPath>,
    /// Whether more paths do not answer than are listed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub more_unanswered: bool,
    /// On one of several gateways, where it last saw the far ends of bridges.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENDPOINTS))]
    pub bridge_endpoints: Vec<SeenEndpoint>,
    /// The same for VPN peers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENDPOINTS))]
    pub peer_endpoints: Vec<SeenEndpoint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UnansweredPath {
    /// The node at its other end.
    #[schemars(length(max = 253))]
    pub node: String,
    pub state: PathState,
    /// `CAUSE: REMEDY`. It is empty while the state is `Probing`.
    #[schemars(length(max = 1024))]
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PathState {
    /// It is new to this daemon, and has yet to answer.
    Probing,
    /// It has never answered this daemon, or not for over a minute.
    Unreachable,
    /// It has stopped answering.
    Lost,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SeenEndpoint {
    #[schemars(length(max = 44))]
    pub public_key: String,
    /// `ADDRESS:PORT`
    #[schemars(length(max = 64))]
    pub endpoint: String,
}

/// A path that nothing may rely on.
#[derive(Clone, Debug, PartialEq)]
pub struct PathFault {
    /// The first is the node that `message` comes from.
    pub ends: [String; 2],
    /// `None` while it is still being probed.
    pub message: Option<String>,
}

/// `reports` has every Ready node, with its report if that is current. Each path comes once.
///
/// A path that has been lost counts only if its other end does not say otherwise. So a node that dies, and whose last
/// report finds no fault, takes nobody's Ready away in the time before it is NotReady.
pub fn path_faults(reports: &BTreeMap<&str, Option<&NodeReportSpec>>) -> Vec<PathFault> {
    let (mut faults, mut seen) = (Vec::new(), BTreeSet::new());
    for (&near, report) in reports {
        for path in report.iter().flat_map(|report| report.unanswered_paths()) {
            let far = path.node.as_str();
            let Some(far_report) = reports.get(far).filter(|it| !it.is_some_and(NodeReportSpec::is_unprobed)) else {
                continue;
            };
            let way_back = far_report.and_then(|report| report.path_to(near));
            let lists_all = far_report.is_some_and(|it| it.transit.is_some() && !it.has_more_unanswered_paths());
            let is_disputed = path.state == PathState::Lost && lists_all && way_back.is_none();
            if !is_disputed && seen.insert((near.min(far), near.max(far))) {
                let is_probing = [path].into_iter().chain(way_back).any(|it| it.state == PathState::Probing);
                let message = if is_probing { None } else { Some(path.message.clone()) };
                faults.push(PathFault { ends: [near.to_owned(), far.to_owned()], message });
            }
        }
    }
    faults
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn report(far: &str, state: Option<&str>) -> NodeReportSpec {
        let paths = Vec::from_iter(state.map(|state| json!({"node": far, "state": state, "message": "blocked"})));
        let transit = json!({"publicKey": "", "unanswered": paths});
        let time = "2030-01-01T00:00:00Z";
        from_value(json!({"bootId": "", "podUid": "", "startedAt": time, "appliedThrough": 1, "transit": transit}))
            .unwrap()
    }

    #[test]
    fn a_lost_path_needs_both_ends_and_one_that_never_answered_only_one() {
        for (near, far, expected) in [
            (None, None, vec![]),
            (Some("Lost"), None, vec![]),
            (Some("Lost"), Some("Lost"), vec![Some("blocked")]),
            (None, Some("Unreachable"), vec![Some("blocked")]),
            (Some("Probing"), None, vec![None]),
            (Some("Lost"), Some("Probing"), vec![None]),
        ] {
            let (a, b) = (report("b", near), report("a", far));
            let faults = path_faults(&[("a", Some(&a)), ("b", Some(&b))].into());
            assert_eq!(Vec::from_iter(faults.iter().map(|it| it.message.as_deref())), expected, "{near:?} {far:?}");
        }
    }

    #[test]
    fn a_path_to_a_silent_daemon_counts_and_one_to_a_node_that_is_not_ready_does_not() {
        let near = report("b", Some("Lost"));
        assert_eq!(path_faults(&[("a", Some(&near)), ("b", None)].into()).len(), 1);
        assert_eq!(path_faults(&[("a", Some(&near))].into()), []);
    }

    #[test]
    fn a_path_to_an_older_daemon_does_not_count_and_one_to_a_node_that_is_switched_off_does() {
        let (near, mut far) = (report("b", Some("Unreachable")), NodeReportSpec::new(report("a", None).plans, None));
        assert_eq!(path_faults(&[("a", Some(&near)), ("b", Some(&far))].into()), []);
        far.plans.gaps.insert(internal::Feature::Addresses, "off: on".into());
        assert_eq!(path_faults(&[("a", Some(&near)), ("b", Some(&far))].into()).len(), 1);
    }
}
