//! The status that every kind reports.

use std::fmt;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// True when what the spec says is in force on the nodes.
pub const READY: &str = "Ready";
/// Present only while true: rolling out, or retrying.
pub const RECONCILING: &str = "Reconciling";
/// Present only while true: a person is needed.
pub const STALLED: &str = "Stalled";
/// On peers, bridges and grants: true when traffic may flow.
pub const ACTIVE: &str = "Active";

/// Whether the object is in force, where it failed, and when it is retried.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The generation that this status describes, or -1 before the operator has looked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// How far the object has got.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nodes: Option<NodeCounts>,
    /// The first five nodes that failed, by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<NodeFailure>,
    /// The last value of the annotation `postern.dev/retry` that was sent on to the nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_handled_retry: Option<String>,
}

impl Status {
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }

    /// The reason of the `Ready` condition, whichever generation that speaks of.
    pub fn ready_reason(&self) -> Option<Reason> {
        let written = &self.condition(READY)?.reason;
        Reason::ALL.into_iter().find(|reason| reason.name() == written)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct NodeCounts {
    /// Nodes that the object concerns.
    pub desired: i32,
    /// Nodes where it is in force.
    pub applied: i32,
    /// Nodes whose kernel refused it, or that cannot enforce it.
    pub failed: i32,
    /// Nodes that are NotReady. They do not hold back `Ready`.
    pub unreachable: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NodeFailure {
    /// The node's name.
    pub node: String,
    /// The step that failed, and the kernel's reason.
    pub message: String,
    /// How often it has failed in a row.
    pub attempts: i32,
    /// When the node tries again by itself.
    pub next_retry_time: Time,
}

/// The reason of the `Ready` condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Applied,
    Progressing,
    ApplyFailed,
    NodeNotReporting,
    NotEnforced,
    InvalidSpec,
    Conflict,
    NotEntitled,
}

/// The reason of the `Active` condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Active,
    Proposed,
    Suspended,
    Revoked,
    Expired,
    NoActiveBridge,
}

impl Activity {
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Active => "traffic may flow",
            Self::Proposed => "not accepted yet",
            Self::Suspended => "suspended until it is resumed",
            Self::Revoked => "revoked for good",
            Self::Expired => "its expiry has passed",
            Self::NoActiveBridge => "none of the peer's bridges that it may use is Active",
        }
    }
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl Reason {
    const ALL: [Self; 8] = [
        Self::Applied,
        Self::Progressing,
        Self::ApplyFailed,
        Self::NodeNotReporting,
        Self::NotEnforced,
        Self::InvalidSpec,
        Self::Conflict,
        Self::NotEntitled,
    ];

    /// As a condition has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Applied => "Applied",
            Self::Progressing => "Progressing",
            Self::ApplyFailed => "ApplyFailed",
            Self::NodeNotReporting => "NodeNotReporting",
            Self::NotEnforced => "NotEnforced",
            Self::InvalidSpec => "InvalidSpec",
            Self::Conflict => "Conflict",
            Self::NotEntitled => "NotEntitled",
        }
    }

    /// Whether no retry can cure it.
    pub fn needs_a_person(self) -> bool {
        matches!(self, Self::NotEnforced | Self::InvalidSpec | Self::Conflict | Self::NotEntitled)
    }

    pub fn is_fault(self) -> bool {
        !matches!(self, Self::Applied | Self::Progressing)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
