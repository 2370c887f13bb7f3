//! A bridge to one of a peer's networks.

use std::fmt;
use std::net::IpAddr;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::{CidrList, PublicKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BridgeState {
    Proposed,
    Active,
    Suspended,
    Revoked,
}

impl BridgeState {
    pub const ALL: [Self; 4] = [Self::Proposed, Self::Active, Self::Suspended, Self::Revoked];

    /// The other states that a bridge in this one may move to.
    pub fn moves(self) -> &'static [Self] {
        match self {
            Self::Proposed | Self::Suspended => &[Self::Active, Self::Revoked],
            Self::Active => &[Self::Suspended, Self::Revoked],
            Self::Revoked => &[],
        }
    }

    /// Staying in a state is always legal.
    pub fn may_become(self, next: Self) -> bool {
        self == next || self.moves().contains(&next)
    }

    /// The legal moves, in the words with which any other is refused.
    pub fn describe_moves(self) -> String {
        let moves: Vec<String> = self.moves().iter().map(Self::to_string).collect();
        if moves.is_empty() {
            format!("{self} is final: delete the bridge and make a new one")
        } else {
            format!("from {self} a bridge can move only to {}", moves.join(" or "))
        }
    }
}

impl fmt::Display for BridgeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridge {
    pub name: String,
    pub created: SystemTime,
    pub peer: String,
    /// Case makes no difference, as in a UUID.
    pub network_id: String,
    pub state: BridgeState,
    /// `None`: something else carries the network.
    pub tunnel: Option<Tunnel>,
    /// Why it carries nothing, whatever its state.
    pub fault: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Tunnel {
    pub public_key: PublicKey,
    /// `HOST:PORT`, with an IPv6 address in brackets. `None`: the other side dials.
    pub endpoint: Option<String>,
    pub remote_cidrs: CidrList,
    /// The namespaces that may open connections to `remote_cidrs`.
    pub senders: Vec<String>,
    /// The Services that the peer reaches with no grant.
    pub ingress: Vec<ServiceName>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceName {
    pub namespace: String,
    pub name: String,
}

impl Bridge {
    /// Whether it carries traffic. This counts conflicts only for a bridge that was taken from [`super::Bridges`].
    pub fn is_active(&self) -> bool {
        self.state == BridgeState::Active && self.fault.is_none()
    }

    pub fn is_named(&self, network_id: &str) -> bool {
        self.network_id.eq_ignore_ascii_case(network_id)
    }

    /// Whether a request from `client` can have come over this bridge.
    pub fn carries(&self, client: Option<IpAddr>) -> bool {
        let is_remote = |tunnel: &Tunnel| client.is_some_and(|client| tunnel.remote_cidrs.contains(client));
        self.is_active() && self.tunnel.as_ref().is_none_or(is_remote)
    }
}
