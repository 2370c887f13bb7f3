//! What nodes must know of the cluster's Services and pods. It changes by itself, so it travels apart from Plans.

use std::collections::BTreeSet;
use std::net::IpAddr;

use postern_policy::{CidrList, HostName};
use serde::{Deserialize, Serialize};

/// The name of the Roster that holds [`ClusterAddresses`]. No namespace has a dot in its name.
pub const CLUSTER_ROSTER: &str = "cluster.addresses";

/// No object waits for it, so a daemon takes what it understands and passes over unknown fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct ClusterAddresses {
    /// The domain of Services' names, if the operator has found it.
    pub domain: Option<HostName>,
    /// The endpoints of the Services that are resolvers, ready or not.
    pub dns_endpoints: BTreeSet<IpAddr>,
    /// The addresses of load balancers, and the `externalIPs` of namespaces that no rule restricts.
    pub services: BTreeSet<IpAddr>,
    /// The Nodes' `podCIDRs`, and the chart's.
    pub pod_ranges: CidrList,
}
