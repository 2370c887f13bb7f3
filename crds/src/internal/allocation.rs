//! `Allocation`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The name says what is held: `node.INDEX`, `peer.NUMBER` or `grant.DIGEST`. So the API server itself sees to it that
/// nothing is given out twice.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "Allocation", derive = "PartialEq")]
#[kube(doc = "Internal, and to be backed up: a node's index, a peer's addresses or a grant's expiry.")]
#[kube(printcolumn(name = "Holder", type_ = "string", json_path = ".spec.holder"))]
#[serde(rename_all = "camelCase")]
pub struct AllocationSpec {
    /// `NAME` or `NAMESPACE/NAME`. It is not a UID, because a restore changes those.
    pub holder: String,
    /// A peer's key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_key: Option<String>,
    /// A grant's default expiry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
}
