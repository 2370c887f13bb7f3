//! The facts about a cluster that give rules their meaning.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::private::AddressPlan;
use crate::{Cidr, CidrList, Connection, Endpoint, Protocol};

pub const DNS_PORT: u16 = 53;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Cluster {
    /// Where ClusterIPs come from.
    pub service_ranges: CidrList,
    /// The DNS servers that every pod and UID may ask, and the only ones whose answers count.
    pub resolvers: BTreeSet<IpAddr>,
    /// Namespaces whose pods no rule applies to.
    pub exempt_namespaces: BTreeSet<String>,
    /// `None` while no node has a role, and so no private address exists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub private: Option<AddressPlan>,
}

/// Which of a connection's two destinations an address is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    /// What the caller asked for, before Service translation.
    Dialled,
    /// Where the packets go.
    Delivered,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Delivered, Self::Dialled];
}

impl Cluster {
    /// Only a range wholly inside the Service range is matched before translation. A wider one that happens to hold
    /// the Service range must not open every Service's endpoints.
    pub fn side(&self, cidr: Cidr) -> Side {
        if self.service_ranges.iter().any(|range| range.covers(cidr)) { Side::Dialled } else { Side::Delivered }
    }

    /// Hides what was dialled from the rules, unless it is a resolver, a ClusterIP or one of `service_addresses`, the
    /// other addresses that Services have. A tenant must not get past a rule by having a listed address translated.
    pub fn hide_untrusted_translation(&self, connection: &mut Connection, service_addresses: &BTreeSet<IpAddr>) {
        let is_trusted =
            |address: IpAddr| self.service_ranges.contains(address) || service_addresses.contains(&address);
        let (dialled, delivered) = (&connection.dialled, &connection.delivered);
        let is_translated = (dialled.address, dialled.port) != (delivered.address, delivered.port);
        if is_translated && !dialled.address.is_none_or(is_trusted) && !self.is_dns(connection) {
            connection.dialled = Endpoint::default();
        }
    }

    pub fn is_dns(&self, connection: &Connection) -> bool {
        matches!(connection.protocol, Some(Protocol::Tcp | Protocol::Udp))
            && connection.dialled.port == Some(DNS_PORT)
            && connection.dialled.address.is_some_and(|address| self.resolvers.contains(&address))
    }
}
