//! [`rules::Target`] as it was.

use serde::{Deserialize, Serialize};

use crate::rules::{self, Action, Attempt};
use crate::{Caller, CidrList, Cluster, Connection, HostName, HostPattern, PortList, Ranges, Side};

/// The union of `cidrs` and `hosts`, on `ports`. With neither it is any address. Its successor is [`rules::Target`].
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

impl From<&Target> for rules::Target {
    fn from(old: &Target) -> Self {
        Self::new(old.cidrs.clone(), old.hosts.clone(), old.ports.clone())
    }
}

impl Target {
    pub fn is_any_address(&self) -> bool {
        self.cidrs.is_empty() && self.hosts.is_empty()
    }

    pub fn has_name(&self, name: &HostName) -> bool {
        self.hosts.iter().any(|pattern| pattern.matches(name))
    }

    pub fn addresses(&self, cluster: &Cluster, side: Side, ipv4: bool) -> Ranges {
        rules::Target::from(self).addresses(cluster, side, ipv4)
    }

    pub fn matches(&self, connection: &Connection, cluster: &Cluster) -> bool {
        // No such target depends on who calls.
        let anyone = Caller::federated("");
        rules::Target::from(self).matches(&Attempt::new(&anyone, connection), cluster, Action::Allow)
    }
}
