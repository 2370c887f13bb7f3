//! What an administrator tells the decision service about the proxies and the API behind them.

use serde::{Deserialize, Serialize};

use super::{Access, Hop, Path, Proxies, Route};
use crate::CidrList;

/// What the [`Gate`](super::Gate) goes by. The default trusts no proxy and has no route, so it allows nothing.
///
/// Its fields are those of release 0.2.0. Later settings are in [`SettingsFile`](super::SettingsFile).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Settings {
    pub trusted_proxies: CidrList,
    pub forwarded_for: Hop,
    /// Empty: every client.
    pub ip_allowlist: CidrList,
    pub original_request: OriginalRequest,
    pub instance: InstanceSettings,
    /// In order: the first that matches decides.
    pub routes: Vec<Route>,
}

/// Where the proxy puts the method and path that the client asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OriginalRequest {
    /// `X-Forwarded-Method` and `X-Forwarded-Uri`, or `X-Original-Method` and `X-Original-URL` or `X-Original-URI`.
    #[default]
    ForwardedHeaders,
    /// Its own request's method, and the path after the endpoint's.
    RequestLine,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct InstanceSettings {
    pub from: InstanceFrom,
    /// What comes before the instance in a certificate's URI SAN.
    pub uri_prefix: String,
}

/// The one header that tells the calling instance. It is never guessed, because each proxy passes the others' headers
/// through from the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum InstanceFrom {
    /// `X-Calling-Instance`.
    #[default]
    Header,
    /// The certificate in `X-Forwarded-Tls-Client-Cert`.
    Traefik,
    /// The certificate in `Ssl-Client-Cert`.
    Nginx,
    /// The URIs in `X-Forwarded-Client-Cert`.
    Envoy,
}

impl Default for InstanceSettings {
    fn default() -> Self {
        Self { from: InstanceFrom::default(), uri_prefix: "powernode://instance/".into() }
    }
}

impl InstanceSettings {
    /// The instance that a certificate with these URI SANs stands for. One that names two stands for neither.
    pub fn named_by<'a>(&self, uris: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
        let mut named = uris.into_iter().filter_map(|uri| uri.strip_prefix(&self.uri_prefix));
        let first = named.next().filter(|id| !id.is_empty())?;
        named.all(|other| other.eq_ignore_ascii_case(first)).then_some(first)
    }
}

impl Settings {
    pub fn proxies(&self) -> Proxies<'_> {
        Proxies { trusted: &self.trusted_proxies, hop: self.forwarded_for }
    }

    /// What the first matching route makes of a request.
    pub fn access<'a>(&'a self, method: &str, path: &'a Path<'_>) -> Option<Access<'a>> {
        self.routes.iter().find_map(|route| route.access(method, path))
    }
}
