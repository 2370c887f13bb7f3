//! The destinations that a rule speaks of.

use serde::{Deserialize, Serialize};

use super::{Action, Attempt, Group};
use crate::{CidrList, Cluster, HostName, HostPattern, PortList, Ranges, Side};

/// The union of `cidrs`, `hosts`, `groups` and the caller's own tenant, less `except`, on `ports`. With none of the first
/// four it is any address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Target {
    #[serde(skip_serializing_if = "CidrList::is_empty")]
    pub cidrs: CidrList,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostPattern>,
    /// A Service has its ports in the group, so `ports` does not apply to it again.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub groups: Box<[Group]>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub within_tenant: bool,
    #[serde(skip_serializing_if = "CidrList::is_empty")]
    pub except: CidrList,
    #[serde(skip_serializing_if = "PortList::is_any")]
    pub ports: PortList,
}

impl Target {
    pub fn new(cidrs: CidrList, hosts: Vec<HostPattern>, ports: PortList) -> Self {
        Self { cidrs, hosts, ports, ..Self::default() }
    }

    pub fn is_any_address(&self) -> bool {
        self.cidrs.is_empty() && self.hosts.is_empty() && self.groups.is_empty() && !self.within_tenant
    }

    /// The listed addresses of one family that are matched on `side`. `except` is not taken out.
    pub fn addresses(&self, cluster: &Cluster, side: Side, ipv4: bool) -> Ranges {
        let listed = self.cidrs.iter().filter(|&cidr| cidr.is_ipv4() == ipv4 && cluster.side(cidr) == side);
        listed.map(|cidr| cidr.bounds()).collect()
    }

    /// Whether a rule with this target and `action` matches. Address and port are always taken from the same side of
    /// Service translation.
    ///
    /// Where it is in doubt a Deny matches and an Allow does not: for a name that the caller could have made up, and for
    /// an unknown address that might be in `except`.
    pub fn matches(&self, attempt: &Attempt<'_>, cluster: &Cluster, action: Action) -> bool {
        // Like a listed range, one that is taken out concerns a ClusterIP if it lies wholly inside the Service range.
        let dialled = attempt.connection.dialled.address;
        if dialled.is_some_and(|it| self.except.any_holding(it, |cidr| cluster.side(cidr) == Side::Dialled)) {
            return false;
        }
        if attempt.connection.delivered.address.is_some_and(|it| self.except.contains(it)) {
            return false;
        }
        Side::BOTH.into_iter().any(|side| {
            let is_excepted = match attempt.connection.endpoint(side).address {
                Some(address) => self.except.contains(address),
                None => action == Action::Allow && !self.except.is_empty(),
            };
            !is_excepted && self.lists(attempt, side, cluster, action)
        })
    }

    fn lists(&self, attempt: &Attempt<'_>, side: Side, cluster: &Cluster, action: Action) -> bool {
        let (connection, to) = (attempt.connection, attempt.connection.endpoint(side));
        let is_on_ports =
            self.ports.matches(connection.protocol, to.port) || (attempt.is_echo && self.ports.has_echo());
        let is_named = |name: &HostName| match action {
            Action::Allow => self.hosts.iter().any(|pattern| pattern.opens(name)),
            Action::Deny => self.hosts.iter().any(|pattern| pattern.matches(name)),
        };
        let has_name = || to.names.iter().any(is_named);
        if side == Side::Delivered {
            let is_anywhere_listed = self.is_any_address()
                || (self.within_tenant && connection.within_tenant)
                || (to.address.is_none() && has_name());
            let mut known = attempt.also_in.iter().filter(|group| self.groups.contains(group));
            if (is_on_ports && is_anywhere_listed) || known.any(|group| is_on_ports || group.is_service()) {
                return true;
            }
        }

        let Some(address) = to.address else { return false };
        // A load balancer's address, or a node port, is listed like any host outside the cluster.
        let is_external = side == Side::Dialled && cluster.side(address.into()) == Side::Delivered;
        let wanted = if is_external { Side::Delivered } else { side };
        if is_on_ports && self.cidrs.any_holding(address, |cidr| cluster.side(cidr) == wanted) {
            return true;
        }
        if cluster.side(address.into()) != wanted {
            return false;
        }
        let socket = connection.protocol.zip(to.port).map(|(protocol, port)| (address, protocol, port));
        let mut members = self.groups.iter().filter_map(|group| attempt.groups.get(group));
        (is_on_ports && has_name())
            || members.any(|it| (is_on_ports && it.has_pod(address)) || socket.is_some_and(|own| it.has_socket(own)))
    }
}
