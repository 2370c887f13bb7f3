//! What Plans and Rosters say.
//!
//! Unknown fields are refused. A daemon that is older than the operator must report that it cannot follow a Plan,
//! and never report as applied one that it half understood.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use postern_policy::Cluster;
use postern_policy::egress::Allowlist;
use postern_policy::forwarding::Policy;
use serde::{Deserialize, Serialize};

use super::digest;

/// What a Plan is about. It is displayed as the Plan's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Cluster,
    /// By its namespace.
    Tenant(String),
    /// By [`Subject::policy`]'s key.
    Policy(String),
}

impl Subject {
    /// A policy's name is its key, unless it is too long to fit in the names of its Plan and its chains.
    pub fn policy(name: &str) -> Self {
        Self::Policy(Self::policy_key(name))
    }

    pub fn policy_key(name: &str) -> String {
        if name.len() <= 63 { name.to_owned() } else { digest(name) }
    }

    pub fn of_plan(name: &str) -> Option<Self> {
        match name.split_once('.') {
            None if name == "cluster" => Some(Self::Cluster),
            Some(("tenant", namespace)) => Some(Self::Tenant(namespace.to_owned())),
            Some(("policy", key)) => Some(Self::Policy(key.to_owned())),
            _ => None,
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cluster => f.write_str("cluster"),
            Self::Tenant(namespace) => write!(f, "tenant.{namespace}"),
            Self::Policy(key) => write!(f, "policy.{key}"),
        }
    }
}

/// The Plan `cluster`. No other Plan is applied before it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterContent {
    pub cluster: Cluster,
}

/// A Plan `tenant.NAMESPACE`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TenantContent {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<HostUser>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    /// `None`: unrestricted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub egress: Option<Allowlist>,
    /// Changes whenever a retry is asked for, which makes a new version of the Plan.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry: Option<String>,
}

/// A tenant's Linux user.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostUser {
    pub uid: u32,
    /// `None`: every node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nodes: Option<Box<LabelSelector>>,
}

/// A Plan `policy.KEY`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyContent {
    pub policy: Policy,
    /// As [`TenantContent::retry`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<String>,
}

/// A Roster, which is named after its tenant and exists for as long as the tenant is restricted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RosterContent {
    pub pods: BTreeSet<IpAddr>,
}
