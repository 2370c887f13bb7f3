//! The destinations that a rule speaks of.

use serde::{Deserialize, Serialize};

use crate::{CidrList, Cluster, Connection, HostName, HostPattern, PortList, Ranges, Side};

/// The union of `cidrs` and `hosts`, on `ports`. With neither it is any address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Target {
    #[serde(skip_serializing_if = "CidrList::is_empty")]
    pub cidrs: CidrList,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostPattern>,
    #[serde(skip_serializing_if = "PortList::is_any")]
    pub ports: PortList,
}

impl Target {
    pub fn is_any_address(&self) -> bool {
        self.cidrs.is_empty() && self.hosts.is_empty()
    }

    pub fn has_name(&self, name: &HostName) -> bool {
        self.hosts.iter().any(|pattern| pattern.matches(name))
    }

    /// The listed addresses of one family that are matched on `side`.
    pub fn addresses(&self, cluster: &Cluster, side: Side, ipv4: bool) -> Ranges {
        let listed = self.cidrs.iter().filter(|&cidr| cidr.is_ipv4() == ipv4 && cluster.side(cidr) == side);
        listed.map(|cidr| cidr.bounds()).collect()
    }

    /// Address and port are always taken from the same side of Service translation.
    pub fn matches(&self, connection: &Connection, cluster: &Cluster) -> bool {
        Side::BOTH.into_iter().any(|side| {
            let to = connection.endpoint(side);
            let by_range = || to.address.is_some_and(|a| self.cidrs.any_holding(a, |cidr| cluster.side(cidr) == side));
            let by_name = || {
                to.address.map_or(Side::Delivered, |address| cluster.side(address.into())) == side
                    && to.names.iter().any(|name| self.has_name(name))
            };
            self.ports.matches(connection.protocol, to.port)
                && if self.is_any_address() { side == Side::Delivered } else { by_range() || by_name() }
        })
    }
}
