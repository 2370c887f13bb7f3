//! `FlowReport`.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::v1alpha1::flows::{Flow, FlowLogSpec};

/// A daemon creates it, and the operator deletes it when it has read it. Until then the daemon cannot create the next, so
/// there is never more than one for each node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "FlowReport", derive = "PartialEq")]
#[kube(doc = "Internal: connections that the node of the same name has recorded, on their way into FlowLogs.")]
pub struct FlowReportSpec {
    /// [`NodeFlows`] as JSON text.
    pub content: String,
}

/// By namespace.
pub type NodeFlows = BTreeMap<String, TenantFlows>;

/// What one node has recorded of one tenant since its last report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct TenantFlows {
    pub log: FlowLogSpec,
    pub refusals: Vec<PodRefusal>,
    /// Whether it has a flow that this node had not reported lately.
    pub has_news: bool,
}

/// A connection that one pod was refused, for an Event on that pod.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PodRefusal {
    pub pod: String,
    pub pod_uid: String,
    pub flow: Flow,
}
