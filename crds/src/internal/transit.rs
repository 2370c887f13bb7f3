//! What nodes must know to reach each other. It changes by itself, so it travels apart from Plans.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use postern_policy::PublicKey;
use serde::{Deserialize, Serialize};

/// The name of the Roster that holds [`TransitRoster`].
pub const TRANSIT_ROSTER: &str = "cluster.transit";
/// The name of the Roster that holds [`BridgedPods`]. It exists while an Active bridge has a tunnel.
pub const BRIDGED_PODS_ROSTER: &str = "cluster.bridged";

/// How private addresses and bridges get from one node to another: the chart's `transit`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TransitMode {
    /// Directly between two nodes whose network carries that, and else through WireGuard.
    #[default]
    Auto,
    Direct,
    WireGuard,
}

impl FromStr for TransitMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            "direct" => Ok(Self::Direct),
            "wireguard" => Ok(Self::WireGuard),
            _ => Err("expected auto, direct or wireguard"),
        }
    }
}

/// Where WireGuard peers were last seen, by their keys.
pub type Endpoints = BTreeMap<PublicKey, SocketAddr>;

/// A daemon passes over the fields that it does not know.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct TransitRoster {
    pub mode: TransitMode,
    /// The UDP port of every node's tunnel.
    pub port: u16,
    /// By node, the key that it has published.
    pub keys: BTreeMap<String, PublicKey>,
    /// The nodes that are NotReady, or take no part in probes. Nobody reports a path to one of them.
    pub excused: BTreeSet<String>,
    /// The far ends of bridges, which a gateway calls when it is given them.
    pub bridge_endpoints: Endpoints,
    /// The gateways that are NotReady, or that most nodes cannot reach.
    pub lost_gateways: BTreeSet<String>,
    /// Their VPN peers, which the other gateways call.
    pub orphaned_peers: Endpoints,
}

/// By node, the pods that may exchange packets with the far side of a bridge. A gateway believes a node for these.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BridgedPods {
    pub nodes: BTreeMap<String, BTreeSet<IpAddr>>,
}
