//! Who calls what: the flags of `explain`, which are also the fields of an expected verdict.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use anyhow::{Result, bail};
use clap::Args;
use postern_policy::{Endpoint, HostName, Protocol, Transport};
use serde::Deserialize;

use crate::object_name::{ObjectName, is_name};

#[derive(Debug, Args, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Question {
    /// pod:NS/NAME, serviceaccount:NS/NAME, tenant:NS, uid:UID, peer:NS/NAME, federation:PEER, or client:ID
    #[arg(long, value_name = "CALLER")]
    pub from: Source,
    /// An address or a host name, such as 192.0.2.1:443, [2001:db8::1]:443 or api.example.com:443
    #[arg(long, value_name = "HOST:PORT")]
    pub to: Destination,
    /// tcp, udp, sctp, or icmp, which takes no port
    #[arg(long, default_value = "tcp")]
    #[serde(default)]
    pub protocol: IpProtocol,
    /// The caller has looked up NAME and was given ADDRESS; may be repeated
    #[arg(long, value_name = "NAME=ADDRESS")]
    #[serde(default)]
    pub resolved: Vec<Resolution>,
    /// Where a Service sends the connection [default: each endpoint that is known]
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub delivered_to: Option<Destination>,
    /// The connection ends at one of the tenant's own pods [default: if that pod is known]
    #[arg(long)]
    #[serde(default)]
    pub within_tenant: bool,
    /// The connection ends at this pod, or at one of this workload [default: the pod that has the address]
    #[arg(long, value_name = "NS/NAME")]
    pub to_pod: Option<ObjectName>,
    /// The address that a federation: caller sends from
    #[arg(long, value_name = "ADDRESS")]
    pub source: Option<IpAddr>,
    /// How a client: reached its tunnel server: Tcp, Tls, Iroh or WebTransport [default: Tcp]
    #[arg(long, help_heading = "Clients of a tunnel server")]
    pub transport: Option<TunnelTransport>,
    /// The server name that the client dialled
    #[arg(long, value_name = "NAME", help_heading = "Clients of a tunnel server")]
    pub transport_host: Option<HostName>,
    /// A scope that the server sends for the client; may be repeated
    #[arg(long = "scope", value_name = "SCOPE", help_heading = "Clients of a tunnel server")]
    #[serde(default)]
    pub scopes: Vec<String>,
}

/// Lets a type that is parsed from a flag be read from a file in the same words.
macro_rules! from_text {
    ($($name:ident),+) => {$(
        impl TryFrom<String> for $name {
            type Error = anyhow::Error;

            fn try_from(text: String) -> Result<Self> {
                text.parse()
            }
        }
    )+};
}
from_text!(Source, Destination, IpProtocol, Resolution, TunnelTransport);

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Source {
    Pod(ObjectName),
    ServiceAccount(ObjectName),
    /// Any pod of the namespace.
    Tenant(String),
    Uid(u32),
    Peer(ObjectName),
    /// A host behind a bridge of this peer.
    Federation(String),
    /// Of a tunnel server, which asks the decision service.
    Client(String),
}

impl Source {
    pub fn namespace<'a>(&'a self, default: &'a str) -> Option<&'a str> {
        match self {
            Self::Pod(it) | Self::ServiceAccount(it) | Self::Peer(it) => Some(it.namespace(default)),
            Self::Tenant(name) => Some(name),
            Self::Uid(_) | Self::Federation(_) | Self::Client(_) => None,
        }
    }
}

impl FromStr for Source {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (kind, rest) = text.trim().split_once(':').unwrap_or_default();
        Ok(match (kind.to_ascii_lowercase().as_str(), rest.parse()) {
            ("pod", _) => Self::Pod(rest.parse()?),
            ("serviceaccount", _) => Self::ServiceAccount(rest.parse()?),
            ("peer", _) => Self::Peer(rest.parse()?),
            ("tenant", _) if is_name(rest) => Self::Tenant(rest.into()),
            ("uid", Ok(uid)) => Self::Uid(uid),
            ("federation", _) if !rest.is_empty() => Self::Federation(rest.into()),
            ("client", _) if !rest.is_empty() => Self::Client(rest.into()),
            _ => {
                bail!(
                    "a caller is pod:NS/NAME, serviceaccount:NS/NAME, tenant:NS, uid:UID, peer:NS/NAME, federation:PEER \
                 or client:ID"
                )
            }
        })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, ObjectName { namespace, name }) = match self {
            Self::Pod(object) => ("pod", object),
            Self::ServiceAccount(object) => ("serviceaccount", object),
            Self::Peer(object) => ("peer", object),
            Self::Tenant(name) => return write!(f, "tenant:{name}"),
            Self::Uid(uid) => return write!(f, "uid:{uid}"),
            Self::Federation(peer) => return write!(f, "federation:{peer}"),
            Self::Client(id) => return write!(f, "client:{id}"),
        };
        write!(f, "{kind}:{}{name}", namespace.as_ref().map(|namespace| format!("{namespace}/")).unwrap_or_default())
    }
}

/// An address or one name, with or without a port.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Destination(pub Endpoint);

impl FromStr for Destination {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let at = |address: IpAddr, port| Endpoint { address: Some(address.to_canonical()), port, names: Vec::new() };
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let endpoint = if let Ok(socket) = text.parse::<SocketAddr>() {
            at(socket.ip(), Some(socket.port()))
        } else if let Ok(address) = bare.parse() {
            at(address, None)
        } else if text.contains('/') {
            bail!("write one HOST:PORT, with no scheme, path or prefix length");
        } else {
            let (host, port) = text.rsplit_once(':').map_or((text, None), |(host, port)| (host, Some(port)));
            let Ok(port) = port.map(str::parse).transpose() else { bail!("a port is a number from 1 to 65535") };
            // No top-level domain is a number, so this is a mistyped address.
            if host.contains(':') || host.parse::<HostName>().is_ok_and(|name| name.is_numeric()) {
                bail!("{host:?} is not an address: IPv4 has four parts without leading zeros, and IPv6 goes in [ ]");
            }
            Endpoint { address: None, port, names: vec![host.parse()?] }
        };
        if endpoint.port == Some(0) {
            bail!("a port is a number from 1 to 65535");
        }
        Ok(Self(endpoint))
    }
}

/// `None` is ICMP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct IpProtocol(pub Option<Protocol>);

impl Default for IpProtocol {
    fn default() -> Self {
        Self(Some(Protocol::Tcp))
    }
}

impl FromStr for IpProtocol {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut all = Protocol::ALL.map(Some).into_iter().chain([None]).map(Self);
        let Some(protocol) = all.find(|it| it.to_string().eq_ignore_ascii_case(text)) else {
            bail!("a protocol is tcp, udp, sctp or icmp");
        };
        Ok(protocol)
    }
}

impl fmt::Display for IpProtocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(protocol) => protocol.fmt(f),
            None => f.write_str("ICMP"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Resolution {
    pub name: HostName,
    pub address: IpAddr,
}

impl FromStr for Resolution {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some((name, address)) = text.split_once('=') else { bail!("write NAME=ADDRESS") };
        Ok(Self { name: name.trim().parse()?, address: address.trim().parse::<IpAddr>()?.to_canonical() })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct TunnelTransport(pub Transport);

impl FromStr for TunnelTransport {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match Transport::ALL.into_iter().find(|it| !it.is_routed() && format!("{it:?}").eq_ignore_ascii_case(text)) {
            Some(transport) => Ok(Self(transport)),
            None => bail!("a tunnel server's transport is Tcp, Tls, Iroh or WebTransport"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn destinations_are_read_as_people_write_them() {
        for (typed, meant) in [
            ("192.0.2.1:443", "192.0.2.1:443"),
            ("[2001:DB8::1]:443", "[2001:db8::1]:443"),
            ("[2001:db8::1]", "2001:db8::1"),
            ("[::ffff:192.0.2.1]:80", "192.0.2.1:80"),
            ("API.Example.com.:443", "api.example.com:443"),
        ] {
            assert_eq!(typed.parse::<Destination>().unwrap().0.to_string(), meant);
        }
    }

    #[test]
    fn a_mistyped_destination_is_never_taken_for_a_name() {
        for (typed, cause) in [
            ("010.0.0.1:443", "leading zeros"),
            ("10.0.1:443", "four parts"),
            ("0x7f.0.0.1:443", "four parts"),
            ("192.0.2.1:70000", "1 to 65535"),
            ("192.0.2.1:0", "1 to 65535"),
            ("https://example.com/", "no scheme"),
        ] {
            assert!(typed.parse::<Destination>().unwrap_err().to_string().contains(cause), "{typed}");
        }
    }
}
