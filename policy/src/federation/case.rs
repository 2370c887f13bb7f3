//! One request held against one grant, axis by axis.

use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use super::{Access, Bridge, Bridges, Grant};

/// In the order in which they are checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Axis {
    /// The grant is neither revoked nor expired.
    Validity,
    Namespace,
    Kind,
    Id,
    Scope,
    Bridge,
    Instance,
    Network,
    Source,
}

impl Axis {
    pub const ALL: [Self; 9] = [
        Self::Validity,
        Self::Namespace,
        Self::Kind,
        Self::Id,
        Self::Scope,
        Self::Bridge,
        Self::Instance,
        Self::Network,
        Self::Source,
    ];
}

impl fmt::Display for Axis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Validity => "validity",
            Self::Namespace => "namespace",
            Self::Kind => "resource kind",
            Self::Id => "resource id",
            Self::Scope => "scope",
            Self::Bridge => "bridge",
            Self::Instance => "instance",
            Self::Network => "network",
            Self::Source => "source address",
        })
    }
}

/// What is known of a request, from sources that are trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call<'a> {
    pub access: Access<'a>,
    pub instance: Option<&'a str>,
    pub network: Option<&'a str>,
    pub client: Option<IpAddr>,
}

/// The outcome on one axis, for people.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Check {
    pub axis: Axis,
    pub passed: bool,
    pub supplied: Option<String>,
    /// `None`: the axis is unrestricted.
    pub allowed: Option<Vec<String>>,
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: supplied {}, allowed ", self.axis, self.supplied.as_deref().unwrap_or("nothing"))?;
        match &self.allowed {
            Some(allowed) => write!(f, "[{}]", allowed.join(", ")),
            None => f.write_str("any"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Case<'a> {
    pub grant: &'a Grant,
    pub call: Call<'a>,
    pub bridges: &'a Bridges,
    pub now: SystemTime,
}

impl Case<'_> {
    /// The first axis that fails. `None`: the request is allowed, and nothing was allocated to find that out.
    pub fn refusal(&self) -> Option<Check> {
        Axis::ALL.into_iter().find(|&axis| !self.passes(axis)).map(|axis| self.check(axis))
    }

    /// Every axis, also those after one that fails.
    pub fn checks(&self) -> [Check; Axis::ALL.len()] {
        Axis::ALL.map(|axis| self.check(axis))
    }

    fn passes(&self, axis: Axis) -> bool {
        let Self { grant, call: Call { access, instance, network, client }, .. } = *self;
        let among = |list: &[String], supplied: Option<&str>| {
            list.is_empty() || supplied.is_some_and(|id| list.iter().any(|listed| listed.eq_ignore_ascii_case(id)))
        };
        match axis {
            Axis::Validity => grant.is_live(self.now),
            Axis::Namespace => access.namespace == grant.namespace,
            Axis::Kind => access.kind == grant.resource_kind,
            Axis::Id => grant.resource_id.as_deref().is_none_or(|id| access.id == Some(id)),
            Axis::Scope => grant.scopes.contains(&access.scope),
            Axis::Bridge => {
                let claimed = |bridge: &&Bridge| network.is_none_or(|id| bridge.is_named(id));
                !self.needs_a_bridge() || self.peers_bridges().iter().filter(claimed).any(|it| it.carries(client))
            }
            Axis::Instance => among(&grant.instances, instance),
            Axis::Network => among(&grant.networks, network),
            Axis::Source => grant.sources.is_empty() || client.is_some_and(|client| grant.sources.contains(client)),
        }
    }

    fn check(&self, axis: Axis) -> Check {
        let Self { grant, call: Call { access, instance, network, client }, .. } = *self;
        let text = |value: Option<&str>| value.map(str::to_owned);
        let (supplied, allowed) = match axis {
            Axis::Validity => {
                let ended = if grant.revoked { "revoked" } else { "expired" };
                (text(Some(if grant.is_live(self.now) { "live" } else { ended })), restriction(["live"]))
            }
            Axis::Namespace => (text(Some(access.namespace)), restriction([&grant.namespace])),
            Axis::Kind => (text(Some(access.kind)), restriction([&grant.resource_kind])),
            Axis::Id => (text(access.id), restriction(&grant.resource_id)),
            Axis::Scope => (Some(access.scope.to_string()), Some(restriction(&grant.scopes).unwrap_or_default())),
            Axis::Bridge => {
                let from = client.map_or_else(|| "an unknown address".into(), |client| client.to_string());
                let active = self.peers_bridges().iter().filter(|bridge| bridge.is_active());
                let supplied = format!("{} from {from}", network.unwrap_or("no network"));
                (Some(supplied), self.needs_a_bridge().then(|| active.map(describe).collect()))
            }
            Axis::Instance => (text(instance), restriction(&grant.instances)),
            Axis::Network => (text(network), restriction(&grant.networks)),
            Axis::Source => (client.map(|client| client.to_string()), restriction(grant.sources.iter())),
        };
        Check { axis, passed: self.passes(axis), supplied, allowed }
    }

    fn peers_bridges(&self) -> &[Bridge] {
        self.bridges.of_peer(&self.grant.peer)
    }

    fn needs_a_bridge(&self) -> bool {
        self.call.network.is_some() || !self.peers_bridges().is_empty()
    }
}

/// `None` for the empty list, which restricts nothing.
fn restriction(values: impl IntoIterator<Item: ToString>) -> Option<Vec<String>> {
    Some(values.into_iter().map(|value| value.to_string()).collect()).filter(|list: &Vec<_>| !list.is_empty())
}

fn describe(bridge: &Bridge) -> String {
    match bridge.tunnel.as_ref().and_then(|tunnel| restriction(tunnel.remote_cidrs.iter())) {
        Some(ranges) => format!("{} from {}", bridge.network_id, ranges.join(" or ")),
        None => bridge.network_id.clone(),
    }
}
