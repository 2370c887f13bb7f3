//! What a tunnel server asks.

use std::net::IpAddr;

use postern_policy::{Caller, Connection, Endpoint, HostName, Protocol, Transport};
use serde::Deserialize;

/// Unknown fields are refused, since a misspelt `address` would let a name slip past a CIDR rule.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Question {
    identity: Identity,
    transport: Transport,
    transport_host: Option<String>,
    host: String,
    /// A control channel, such as `alknet-control`, has port 0. No rule that lists ports matches that.
    port: u16,
    address: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Identity {
    id: String,
    #[serde(default)]
    scopes: Vec<String>,
}

/// The error is for the client, and names the field.
pub(super) fn parse(body: &[u8]) -> Result<(Caller, Connection), String> {
    let question: Question = serde_json::from_slice(body).map_err(|error| error.to_string())?;
    if question.transport.is_routed() {
        return Err("transport: expected Tcp, Tls, Iroh or WebTransport; the nodes judge the others".into());
    }
    let destination = question.destination()?;
    let dialled_name = question.transport_host.as_deref().filter(|host| !host.is_empty() && address(host).is_none());
    let caller = Caller {
        transport: question.transport,
        transport_host: dialled_name.map(|host| name("transportHost", host)).transpose()?,
        tenant: None,
        principals: [question.identity.id].into_iter().chain(question.identity.scopes).collect(),
    };
    Ok((caller, Connection::direct(Some(Protocol::Tcp), destination)))
}

impl Question {
    fn destination(&self) -> Result<Endpoint, String> {
        let resolved = self.address.as_deref().map(|text| address(text).ok_or("address: not an IP address"));
        let (address, names) = match (address(&self.host), resolved.transpose()?) {
            (Some(host), Some(resolved)) if host != resolved => return Err("address: host is another address".into()),
            (Some(host), _) => (Some(host), Vec::new()),
            (None, resolved) => (resolved, vec![name("host", &self.host)?]),
        };
        // Resolvers differ on which address such a text means, so only the server can say where it would connect.
        if address.is_none() && names.iter().any(HostName::is_numeric) {
            return Err(
                "host: an IPv4 address has four decimal parts without leading zeros; or send address too".into()
            );
        }
        Ok(Endpoint { address, port: Some(self.port), names })
    }
}

/// A socket connects an IPv4-mapped address over IPv4, so it is judged as that.
fn address(text: &str) -> Option<IpAddr> {
    let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
    bare.parse::<IpAddr>().ok().map(|address| address.to_canonical())
}

fn name(field: &str, text: &str) -> Result<HostName, String> {
    text.parse().map_err(|_| format!("{field}: expected a host name or an IP address, with no scheme, port or path"))
}
