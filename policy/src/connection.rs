//! Who is calling, and what.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{HostName, Protocol, Side};

/// The Linux users that a tenant may have. Root, system users and `nobody` are never restricted.
pub const TENANT_UIDS: RangeInclusive<u32> = 1000..=65533;

/// How a caller's connection arrives. The kernel sees the first four; a tunnel server asks about the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Transport {
    Pod,
    Host,
    WireGuard,
    Federation,
    Tcp,
    Tls,
    Iroh,
    WebTransport,
}

impl Transport {
    pub const ALL: [Self; 8] = [
        Self::Pod,
        Self::Host,
        Self::WireGuard,
        Self::Federation,
        Self::Tcp,
        Self::Tls,
        Self::Iroh,
        Self::WebTransport,
    ];

    /// Whether the caller's packets pass through a node's kernel.
    pub fn is_routed(self) -> bool {
        self.is_local() || matches!(self, Self::WireGuard | Self::Federation)
    }

    /// Whether the caller runs on a node, so that its connections are its tenant's egress.
    pub fn is_local(self) -> bool {
        matches!(self, Self::Pod | Self::Host)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caller {
    pub transport: Transport,
    /// The server name that a tunnel's client dialled.
    pub transport_host: Option<HostName>,
    pub tenant: Option<String>,
    /// All that the caller counts as, the most specific first.
    pub principals: Vec<String>,
}

impl Caller {
    /// Any caller of a tenant, with only the principals that they all share.
    pub fn of_tenant(transport: Transport, tenant: &str, scopes: &[String]) -> Self {
        let principals = [format!("tenant:{tenant}")].into_iter().chain(scopes.iter().cloned()).collect();
        Self { transport, transport_host: None, tenant: Some(tenant.to_owned()), principals }
    }

    pub fn pod(tenant: &str, scopes: &[String], service_account: &str) -> Self {
        Self::of_tenant(Transport::Pod, tenant, scopes).known_as(format!("serviceaccount:{tenant}/{service_account}"))
    }

    pub fn host(tenant: &str, scopes: &[String], uid: u32) -> Self {
        Self::of_tenant(Transport::Host, tenant, scopes).known_as(format!("uid:{uid}"))
    }

    /// A VPN peer, given the `SHA256:…` fingerprint of its key.
    pub fn peer(tenant: &str, scopes: &[String], name: &str, fingerprint: &str) -> Self {
        Self::of_tenant(Transport::WireGuard, tenant, scopes)
            .known_as(fingerprint.to_owned())
            .known_as(format!("peer:{tenant}/{name}"))
    }

    /// A host on the far side of a bridge.
    pub fn federated(peer: &str) -> Self {
        let principals = vec![format!("federation:{peer}")];
        Self { transport: Transport::Federation, transport_host: None, tenant: None, principals }
    }

    fn known_as(mut self, principal: String) -> Self {
        self.principals.insert(0, principal);
        self
    }

    /// Whether the caller is one of `principals`. The empty list stands for everyone.
    pub fn is_among(&self, principals: &[String]) -> bool {
        principals.is_empty() || self.principals.iter().any(|own| principals.contains(own))
    }
}

/// A destination, as far as it is known.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub address: Option<IpAddr>,
    pub port: Option<u16>,
    /// The names that stand for this address, for this caller.
    pub names: Vec<HostName>,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address, self.names.first()) {
            (Some(IpAddr::V6(address)), _) if self.port.is_some() => write!(f, "[{address}]")?,
            (Some(address), _) => write!(f, "{address}")?,
            (None, Some(name)) => write!(f, "{name}")?,
            (None, None) => f.write_str("*")?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Connection {
    /// `None` for ICMP and all else that has no ports.
    pub protocol: Option<Protocol>,
    pub dialled: Endpoint,
    pub delivered: Endpoint,
    /// Whether the delivered address belongs to the caller's own tenant.
    pub within_tenant: bool,
}

impl Connection {
    /// A connection that leaves its tenant and that nothing translates.
    pub fn direct(protocol: Option<Protocol>, to: Endpoint) -> Self {
        Self { protocol, dialled: to.clone(), delivered: to, within_tenant: false }
    }

    pub fn endpoint(&self, side: Side) -> &Endpoint {
        match side {
            Side::Dialled => &self.dialled,
            Side::Delivered => &self.delivered,
        }
    }
}
