//! `NodeReport` with the fields of release 0.2.0. Its successor is [`v1alpha1::NodeReport`](crate::v1alpha1::NodeReport).

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Feature;

/// How many failures a report lists.
pub const MAX_FAILURES: usize = 64;

pub const MAX_HANDSHAKES: usize = 64;
/// The name of [`MAX_FAILURES`] in release 0.2.0.
pub const MOST_FAILURES: usize = MAX_FAILURES;
/// The name of [`MAX_HANDSHAKES`] in release 0.2.0.
pub const MOST_HANDSHAKES: usize = MAX_HANDSHAKES;

/// Every Plan version up to `appliedThrough` is in force on the node, or is listed in `failures`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "NodeReport", derive = "PartialEq")]
#[kube(doc = "Internal: what the daemon of the node of the same name has applied.")]
#[kube(printcolumn(name = "Applied", type_ = "integer", json_path = ".spec.appliedThrough"))]
#[kube(printcolumn(name = "Locked", type_ = "boolean", json_path = ".spec.tablesLocked"))]
#[kube(printcolumn(name = "WireGuard", type_ = "string", json_path = ".spec.wireguard"))]
#[kube(printcolumn(name = "Failure", type_ = "string", json_path = ".spec.failures[0].message"))]
#[serde(rename_all = "camelCase")]
pub struct NodeReportSpec {
    /// The boot that this report speaks of.
    pub boot_id: String,
    /// The UID of the daemon's pod.
    pub pod_uid: String,
    /// When the daemon's process started, by the node's clock.
    pub started_at: Time,
    /// A `resourceVersion` of a Plan.
    pub applied_through: i64,
    /// The Plans that could not be applied, or that a pod gets around, oldest version first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_FAILURES))]
    pub failures: Vec<PlanFailure>,
    /// Whether more Plans failed than are listed. `appliedThrough` then stops before the first one left out.
    #[serde(default)]
    pub more_failures: bool,
    /// What a person must mend before a feature (`Pods`, `Addresses`, `Gateway`, `Federation`, `Names`) works on this node.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(with = "BTreeMap<String, String>")]
    pub gaps: BTreeMap<Feature, String>,
    /// On a gateway, the WireGuard that it runs: `kernel` or `userspace`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wireguard: Option<String>,
    /// The latest news of handshakes. Each key is news at most once an hour.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_HANDSHAKES))]
    pub handshakes: Vec<Handshake>,
    /// Whether the kernel keeps other programs from changing Postern's tables.
    #[serde(default)]
    pub tables_locked: bool,
    /// Whether the node was told that Postern is being uninstalled. It then enforces nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub retired: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PlanFailure {
    /// The Plan's name. A failure of `cluster` is a failure of all.
    #[schemars(length(max = 253))]
    pub plan: String,
    /// The step that failed, and the kernel's reason.
    #[schemars(length(max = 1024))]
    pub message: String,
    /// How often it has failed in a row. Zero: it is applied, but a pod that it concerns gets around the rules.
    pub attempts: i32,
    /// When the daemon tries again by itself.
    pub next_retry_time: Time,
}

impl PlanFailure {
    /// Whether it tells of a pod whose traffic cannot be filtered, which no retry mends.
    pub fn is_unfiltered_pod(&self) -> bool {
        self.attempts == 0
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Handshake {
    /// A peer's or a bridge's.
    pub public_key: String,
    /// When it was completed.
    pub time: Time,
}
