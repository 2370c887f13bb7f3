//! The nodes that this one exchanges private addresses' or bridges' packets with, and the way to each.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use postern_crds::internal::{Endpoints, digest};
use postern_policy::private::AddressPlan;
use postern_policy::{Cidr, PublicKey};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Way {
    /// Over the nodes' network, as the packets are.
    Direct,
    /// Through WireGuard.
    Tunnel,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Neighbour {
    pub index: Option<u16>,
    /// `None` while that is being found out. Only probes pass meanwhile.
    pub way: Option<Way>,
    /// Its key and endpoint, while the tunnel is the way to it or is being tried.
    pub peer: Option<(PublicKey, SocketAddr)>,
    /// On a gateway that reaches it through the tunnel: its own addresses and those of its pods that use a bridge.
    pub bridged: BTreeSet<IpAddr>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Transit {
    /// The UDP port of every node's tunnel.
    pub port: u16,
    /// Whether this node has no IPv6 to probe with. It then has no role, and reaches every neighbour directly.
    pub is_unprobed: bool,
    /// By name.
    pub neighbours: BTreeMap<String, Neighbour>,
    /// On a gateway, where the other gateways have seen the far ends of bridges.
    pub bridge_endpoints: Endpoints,
    /// On a gateway, the VPN peers of those that are lost.
    pub orphaned_peers: Endpoints,
}

impl Transit {
    pub fn reached(&self, way: Way) -> impl Iterator<Item = (&String, &Neighbour)> {
        self.neighbours.iter().filter(move |(_, neighbour)| neighbour.way == Some(way))
    }

    /// Whether any neighbour is probed over the nodes' network.
    pub fn uses_uplink(&self) -> bool {
        !self.is_unprobed && self.neighbours.values().any(|neighbour| neighbour.way != Some(Way::Tunnel))
    }

    pub fn peers(&self) -> impl Iterator<Item = (PublicKey, SocketAddr)> {
        self.neighbours.values().filter_map(|neighbour| neighbour.peer)
    }
}

const PROBE_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0xfd01, 0, 0, 0);

/// Every [`probe_address`] lies in `fe80::fd01:0:0:0/80`.
pub fn probe_range() -> Cidr {
    Cidr::around(PROBE_PREFIX.into(), 80).expect("80 bits fit in IPv6")
}

/// Where a node is probed through the tunnel. It follows from the name, since a node without a role has no index.
pub fn probe_address(node: &str) -> IpAddr {
    let hash = u128::from_str_radix(&digest(node)[..12], 16).unwrap_or_default();
    Ipv6Addr::from_bits(PROBE_PREFIX.to_bits() | hash).into()
}

/// Where a node is probed over the nodes' network. A gateway is at one end of each path of a node without a role, so every
/// such probe has a transit address, which the network did not assign, as its source or as its destination.
pub fn direct_probe_address(plan: AddressPlan, node: &str, index: Option<u16>) -> IpAddr {
    index.map_or_else(|| probe_address(&format!("{node}/direct")), |index| plan.transit_address(index))
}
