//! What Plans and Rosters say.
//!
//! Unknown fields are refused. A daemon that is older than the operator must report that it cannot follow a Plan,
//! and never report as applied one that it half understood.

use std::collections::BTreeSet;
use std::net::IpAddr;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use postern_policy::gateway::ServicePort;
use postern_policy::private::Listener;
use postern_policy::rules::{Allowlist, Policy};
use postern_policy::{CidrList, Cluster, PublicKey};
use serde::{Deserialize, Serialize};

use super::Fabric;

/// The Plan `cluster`. No other Plan is applied before it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterContent {
    pub cluster: Cluster,
    /// Present exactly when the cluster has private addresses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fabric: Option<Fabric>,
    /// Postern is being uninstalled: each node removes all that it has made, whatever the other Plans say.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub retired: bool,
}

/// A Plan `tenant.NAMESPACE`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TenantPlan {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<HostUser>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub scopes: Vec<String>,
    /// `None`: unrestricted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub egress: Option<Allowlist>,
    /// Its rules in `Audit` mode. `None`: it has none, and only its refused connections are recorded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audit: Option<Allowlist>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub listeners: Vec<Listener>,
    /// Only those that may connect.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerEntry>,
    /// The Services that its peers reach.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exposed: Vec<ServicePort>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<ServiceGrant>,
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PeerEntry {
    pub name: String,
    pub key: PublicKey,
    /// Its addresses follow from this.
    pub number: u16,
    /// A gateway goes by its own clock, so that this holds while the API server is away.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<Timestamp>,
}

/// A Service that a grant opens to one bridge's tunnel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceGrant {
    /// The bridge's key.
    pub bridge: String,
    pub sources: CidrList,
    pub ports: Vec<ServicePort>,
    /// As [`PeerEntry::expires`].
    pub expires: Timestamp,
}

/// A Plan `bridge.KEY`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BridgeContent {
    pub peer: String,
    /// `None` while the bridge has no claim on any address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<TunnelContent>,
    /// As [`TenantPlan::retry`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TunnelContent {
    /// The gateway node that holds it. With `None` it carries nothing, and nothing for `remote` leaves in the clear.
    pub holder: Option<String>,
    pub key: PublicKey,
    pub endpoint: Option<String>,
    pub remote: CidrList,
    pub senders: Vec<String>,
    pub ingress: Vec<ServicePort>,
}

/// A Plan `policy.KEY`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct PolicyPlan {
    pub policy: Policy,
    /// As [`TenantPlan::retry`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<String>,
}

impl PolicyPlan {
    pub fn new(policy: Policy, retry: Option<String>) -> Self {
        Self { policy, retry }
    }
}

/// A Roster that is named after its tenant. It exists for as long as a rule, a policy or a bridge needs to know its pods.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RosterContent {
    pub pods: BTreeSet<IpAddr>,
}
