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

    /// Whether a rule that allows this target allows the connection. Address and port are always taken from the same
    /// side of Service translation.
    pub fn matches(&self, connection: &Connection, cluster: &Cluster) -> bool {
        self.matches_with(connection, cluster, HostPattern::opens)
    }

    /// The same for a rule that denies it, whose wildcards also match the names that they could not open.
    pub fn matches_to_deny(&self, connection: &Connection, cluster: &Cluster) -> bool {
        self.matches_with(connection, cluster, HostPattern::matches)
    }

    fn matches_with(
        &self,
        connection: &Connection,
        cluster: &Cluster,
        is_match: fn(&HostPattern, &HostName) -> bool,
    ) -> bool {
        Side::BOTH.into_iter().any(|side| {
            let to = connection.endpoint(side);
            if !self.ports.matches(connection.protocol, to.port) {
                return false;
            }
            if self.is_any_address() {
                return side == Side::Delivered;
            }
            let has_name = || to.names.iter().any(|name| self.hosts.iter().any(|pattern| is_match(pattern, name)));
            let Some(address) = to.address else { return side == Side::Delivered && has_name() };
            // A load balancer's address, or a node port, is listed like any host outside the cluster.
            let is_external = side == Side::Dialled && cluster.side(address.into()) == Side::Delivered;
            let wanted = if is_external { Side::Delivered } else { side };
            self.cidrs.any_holding(address, |cidr| cluster.side(cidr) == wanted)
                || (cluster.side(address.into()) == wanted && has_name())
        })
    }
}
