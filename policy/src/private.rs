//! Tenants' private addresses, and who may use them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Cidr, Connection};

/// The value of a node's label `postern.dev/role`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Web,
    Database,
    Valkey,
    Gateway,
}

impl Role {
    const ALL: [Self; 4] = [Self::Web, Self::Database, Self::Valkey, Self::Gateway];

    /// The indices that its nodes can have.
    pub fn indices(self) -> RangeInclusive<u16> {
        let offset = self as u16 * 256;
        offset + 1..=offset + 255
    }

    pub fn of_index(index: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.indices().contains(&index))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["web", "database", "valkey", "gateway"][*self as usize])
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL.into_iter().find(|role| role.to_string() == text).ok_or("a role is web, database, valkey or gateway")
    }
}

/// How one cluster lays out `fd00:HASH::/32`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct AddressPlan {
    hash: u16,
}

const TRANSIT_INDEX: u16 = 0;
const PEER_INDEX: u16 = 0xffff;
const LAST_NODE_INDEX: u16 = 0x3ff;

impl AddressPlan {
    /// Clears the bits of a node's index, so that all addresses of one tenant are equal.
    pub const ANY_NODE: Ipv6Addr = Ipv6Addr::from_bits(!((LAST_NODE_INDEX as u128) << 80));

    /// The hash is FNV-1a of 32 bits, modulo 65535.
    pub fn new(cluster_id: &str) -> Self {
        let hash =
            cluster_id.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self { hash: (hash % 65535) as u16 }
    }

    fn address(self, index: u16, last: u32) -> IpAddr {
        Ipv6Addr::new(0xfd00, self.hash, index, 0, 0, 0, (last >> 16) as u16, last as u16).into()
    }

    fn range(self, index: u16, prefix_len: u8) -> Cidr {
        let first = self.address(index, 0);
        Cidr::around(first, prefix_len).unwrap_or(first.into())
    }

    pub fn whole(self) -> Cidr {
        self.range(0, 32)
    }

    /// All tenant addresses on one node.
    pub fn node_range(self, index: u16) -> Cidr {
        self.range(index, 48)
    }

    pub fn tenant_address(self, index: u16, uid: u32) -> IpAddr {
        self.address(index, uid)
    }

    /// The index of the node that a tenant address is on.
    pub fn index_of(address: Ipv6Addr) -> u16 {
        address.segments()[2]
    }

    /// Any of a tenant's addresses, masked with [`Self::ANY_NODE`].
    pub fn tenant_pattern(self, uid: u32) -> IpAddr {
        self.address(0, uid)
    }

    /// The first and last address that can be a tenant's, as numbers.
    pub fn tenant_bounds(self) -> (u128, u128) {
        (self.node_range(1).bounds().0, self.node_range(LAST_NODE_INDEX).bounds().1)
    }

    pub fn transit_range(self) -> Cidr {
        self.range(TRANSIT_INDEX, 64)
    }

    pub fn transit_address(self, index: u16) -> IpAddr {
        self.address(TRANSIT_INDEX, index.into())
    }

    /// `fe80::fd00:HASH:0:INDEX`, by which the other nodes reach a node. No program takes a link-local address for the
    /// node's own.
    pub fn link_local_address(self, index: u16) -> IpAddr {
        [0xfe80, 0, 0, 0, 0xfd00, self.hash, 0, index].into()
    }

    pub fn peer_range(self) -> Cidr {
        self.range(PEER_INDEX, 64)
    }

    pub fn peer_address(self, number: u16) -> IpAddr {
        self.address(PEER_INDEX, number.into())
    }

    /// `None` for a destination that is not private. A transit address is not: it is one more address of its node.
    pub fn decide(self, connection: &Connection, own: Option<&Tenancy>) -> Option<Decision> {
        let to = connection
            .delivered
            .address
            .filter(|&to| self.whole().contains(to) && !self.transit_range().contains(to))?;
        let IpAddr::V6(address) = to else { return None };
        let index = address.segments()[2];
        let is_own =
            |own: &&Tenancy| (1..=LAST_NODE_INDEX).contains(&index) && to == self.tenant_address(index, own.uid);
        Some(match (own.filter(is_own), connection.protocol.and(connection.delivered.port)) {
            (None, _) => Decision::NotOwn,
            (Some(_), None) => Decision::Echo,
            (Some(own), Some(port)) if own.listeners.contains(&Listener { index, port }) => Decision::ListedPort,
            (Some(_), Some(_)) => Decision::UnlistedPort,
        })
    }
}

/// A port that is open on the tenant's address of the node with this index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listener {
    pub index: u16,
    pub port: u16,
}

/// What makes some private addresses a tenant's own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenancy {
    pub uid: u32,
    pub listeners: Vec<Listener>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Of all that has no ports, only ICMP echo passes.
    Echo,
    ListedPort,
    UnlistedPort,
    /// Another tenant's address, a VPN peer's, or nobody's.
    NotOwn,
}

impl Decision {
    pub fn allows(self) -> bool {
        matches!(self, Self::Echo | Self::ListedPort)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Endpoint, Protocol};

    #[test]
    fn addresses_follow_from_the_cluster_id_the_role_and_the_uid() {
        let (dev, first_database) = (AddressPlan::new("dev"), *Role::Database.indices().start());
        assert_eq!(dev.tenant_address(first_database, 5000).to_string(), "fd00:6d16:101::1388");
        assert_eq!(dev.transit_address(first_database).to_string(), "fd00:6d16::101");
        assert_eq!(dev.peer_address(10).to_string(), "fd00:6d16:ffff::a");
        assert_eq!(AddressPlan::new("osl-1").whole().to_string(), "fd00:5ccd::/32");
    }

    #[test]
    fn a_private_address_takes_its_own_tenant_on_the_ports_listed_for_its_node() {
        let own = Tenancy { uid: 5000, listeners: vec![Listener { index: 0x101, port: 3306 }] };
        for (address, port, expected) in [
            ("fd00:6d16:101::1388", Some(3306), Some(Decision::ListedPort)),
            ("fd00:6d16:101::1388", Some(3307), Some(Decision::UnlistedPort)),
            ("fd00:6d16:102::1388", Some(3306), Some(Decision::UnlistedPort)),
            ("fd00:6d16:102::1388", None, Some(Decision::Echo)),
            ("fd00:6d16:101::1389", Some(3306), Some(Decision::NotOwn)),
            ("fd00:6d16:ffff::1388", None, Some(Decision::NotOwn)),
            ("fd00:6d16::101", Some(22), None),
            ("fd00:10:244::1388", Some(3306), None),
        ] {
            let to = Endpoint { address: address.parse().ok(), port, names: Vec::new() };
            let connection = Connection::direct(port.map(|_| Protocol::Tcp), to);
            assert_eq!(AddressPlan::new("dev").decide(&connection, Some(&own)), expected, "{address} {port:?}");
        }
    }
}
