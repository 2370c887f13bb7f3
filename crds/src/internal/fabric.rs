//! What each node must know of the others, for private addresses and tunnels.

use std::net::IpAddr;

use postern_policy::private::{AddressPlan, Role};
use postern_policy::{Cidr, CidrList, PublicKey};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Fabric {
    /// By name: those with an index, and the others too once a bridge has a tunnel.
    pub nodes: Vec<Member>,
    /// Those of all nodes that run a daemon, once a bridge has a tunnel.
    pub pod_ranges: CidrList,
    pub vpn_port: u16,
    /// Where peers' IPv4 addresses come from.
    pub vpn_pool: Cidr,
    /// What clients' configurations say. A gateway that has another key must not report success.
    pub vpn_key: Option<PublicKey>,
    pub bridge_port: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub name: String,
    /// `None` for a node without a role.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<u16>,
    /// Its internal addresses, then its external ones.
    pub addresses: Vec<IpAddr>,
}

impl Fabric {
    pub fn node(&self, name: &str) -> Option<&Member> {
        self.nodes.binary_search_by(|node| node.name.as_str().cmp(name)).ok().map(|found| &self.nodes[found])
    }

    /// A peer's IPv6 and IPv4 address. `None` for a number past the end of the pool.
    pub fn peer_addresses(&self, plan: AddressPlan, number: u16) -> Option<[IpAddr; 2]> {
        Some([plan.peer_address(number), self.vpn_pool.nth(number.into())?])
    }
}

impl Member {
    pub fn role(&self) -> Option<Role> {
        Role::of_index(self.index?)
    }

    pub fn address(&self, ipv4: bool) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|address| address.is_ipv4() == ipv4)
    }
}
