//! The whole chain of checks on a federated request.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use super::{Axis, Bridges, Call, Case, Check, Grant, Path, PathError, Settings, TokenKey};

/// A request as the proxy describes it. It has no `Debug`, because it holds a token.
#[derive(Clone, Copy, Default)]
pub struct Request<'a> {
    /// The other end of the socket.
    pub peer: Option<IpAddr>,
    /// The lines of `X-Forwarded-For`.
    pub forwarded_for: &'a [&'a [u8]],
    pub token: Option<&'a str>,
    /// The client's method, and its path with any query.
    pub original: Option<(&'a str, &'a str)>,
    /// Counts only if `peer` is a trusted proxy.
    pub instance: Option<&'a str>,
    /// Counts only if `peer` is a trusted proxy.
    pub network: Option<&'a str>,
}

/// Why a request is refused. Its `Display` is for the log, and [`Self::message`] is for the client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial<'a> {
    #[error("the client's address is unknown")]
    UnknownAddress,
    #[error("the client's address is not in ipAllowlist")]
    UnlistedAddress,
    #[error("no bearer token")]
    NoToken,
    #[error("the token was not made with this cluster's key")]
    ForeignToken,
    #[error("the token's grant does not exist or cannot be compiled")]
    NoGrant,
    #[error("the token's grant is {}", if .0.revoked { "revoked" } else { "expired" })]
    Ended(&'a Grant),
    #[error("the proxy did not pass on the method and path")]
    NoOriginal(&'a Grant),
    #[error("{1}")]
    Path(&'a Grant, PathError),
    #[error("no route matches the method and path")]
    NoRoute(&'a Grant),
    #[error("{1}")]
    Axis(&'a Grant, Check),
}

impl<'a> Denial<'a> {
    /// Whether the token is what is wrong, which HTTP answers with 401 in place of 403.
    pub fn is_unauthenticated(&self) -> bool {
        matches!(self, Self::NoToken | Self::ForeignToken | Self::NoGrant | Self::Ended(_))
    }

    pub fn code(&self) -> &'static str {
        match self {
            Self::UnknownAddress | Self::UnlistedAddress => "forbidden_ip",
            Self::NoToken | Self::ForeignToken | Self::NoGrant | Self::Ended(_) => "unauthorized",
            Self::NoOriginal(_) | Self::Path(..) | Self::NoRoute(_) => "forbidden_route",
            Self::Axis(_, check) => match check.axis {
                Axis::Validity => "unauthorized",
                Axis::Namespace | Axis::Kind | Axis::Id => "forbidden_resource",
                Axis::Scope => "forbidden_scope",
                Axis::Bridge => "forbidden_bridge",
                Axis::Instance => "forbidden_instance",
                Axis::Network => "forbidden_network",
                Axis::Source => "forbidden_source",
            },
        }
    }

    /// Only the holder of a live token is told the cause.
    pub fn message(&self) -> String {
        match self {
            Self::UnknownAddress | Self::UnlistedAddress => "Access denied".into(),
            _ if self.is_unauthenticated() => "the bearer token is missing, unknown, expired or revoked".into(),
            _ => self.to_string(),
        }
    }

    pub fn grant(&self) -> Option<&'a Grant> {
        match *self {
            Self::UnknownAddress | Self::UnlistedAddress | Self::NoToken | Self::ForeignToken | Self::NoGrant => None,
            Self::Ended(grant)
            | Self::NoOriginal(grant)
            | Self::Path(grant, _)
            | Self::NoRoute(grant)
            | Self::Axis(grant, _) => Some(grant),
        }
    }
}

impl Settings {
    /// Holds the client's address, if it is known, against `ipAllowlist`.
    pub fn check_address<'a>(&self, client: Option<IpAddr>) -> Result<(), Denial<'a>> {
        if self.ip_allowlist.is_empty() || self.ip_allowlist.contains(client.ok_or(Denial::UnknownAddress)?) {
            Ok(())
        } else {
            Err(Denial::UnlistedAddress)
        }
    }
}

/// All that has a say over federated requests.
#[derive(Clone, Copy, Debug)]
pub struct Gate<'a> {
    pub settings: &'a Settings,
    pub key: &'a TokenKey,
    /// By UID.
    pub grants: &'a HashMap<String, Arc<Grant>>,
    pub bridges: &'a Bridges,
}

impl<'a> Gate<'a> {
    pub fn client(&self, request: &Request<'_>) -> Option<IpAddr> {
        request.peer.map(|peer| self.settings.proxies().client(peer, request.forwarded_for.iter().copied()))
    }

    /// The grant that allows the request. The cost does not depend on the number of grants or of peers.
    pub fn decide(&self, request: &Request<'_>, now: SystemTime) -> Result<&'a Grant, Denial<'a>> {
        let client = self.client(request);
        self.settings.check_address(client)?;

        let uid = self.key.verify(request.token.ok_or(Denial::NoToken)?).ok_or(Denial::ForeignToken)?;
        let grant: &Grant = self.grants.get(uid).ok_or(Denial::NoGrant)?;
        if !grant.is_live(now) {
            return Err(Denial::Ended(grant));
        }

        let (method, target) = request.original.ok_or(Denial::NoOriginal(grant))?;
        let path = Path::normalise(target).map_err(|error| Denial::Path(grant, error))?;
        let access = self.settings.access(method, &path).ok_or(Denial::NoRoute(grant))?;

        let trusted = request.peer.is_some_and(|peer| self.settings.proxies().trusts(peer));
        let (instance, network) = if trusted { (request.instance, request.network) } else { (None, None) };
        let case = Case { grant, call: Call { access, instance, network, client }, bridges: self.bridges, now };
        case.refusal().map_or(Ok(grant), |check| Err(Denial::Axis(grant, check)))
    }
}
