//! The contents of Plans with the fields that they had in release 0.2.0, for code that was written then.

use postern_policy::egress::Allowlist;
use postern_policy::forwarding::Policy;
use postern_policy::gateway::ServicePort;
use postern_policy::private::Listener;
use serde::{Deserialize, Serialize};

use super::{HostUser, PeerEntry, ServiceGrant};

/// Its successor is [`TenantPlan`](super::TenantPlan).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TenantContent {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<HostUser>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub egress: Option<Allowlist>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub listeners: Vec<Listener>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerEntry>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exposed: Vec<ServicePort>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<ServiceGrant>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<String>,
}

/// Its successor is [`PolicyPlan`](super::PolicyPlan).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyContent {
    pub policy: Policy,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<String>,
}
