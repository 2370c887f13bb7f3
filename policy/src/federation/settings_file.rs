//! The decision service's settings file.

use serde::{Deserialize, Serialize};

use super::{Hop, InstanceSettings, OriginalRequest, Route, Settings};
use crate::CidrList;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Fields", rename_all = "camelCase")]
#[non_exhaustive]
pub struct SettingsFile {
    #[serde(flatten)]
    pub gate: Settings,
    /// What the proxy is known to set or remove. `None`: it depends on the proxy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overwritten_headers: Option<Vec<TrustHeader>>,
}

/// A header that some proxies pass on from the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TrustHeader {
    #[serde(rename = "X-Calling-Instance")]
    Instance,
    #[serde(rename = "X-Sdwan-Network")]
    Network,
    #[serde(rename = "Ssl-Client-Cert")]
    NginxCertificate,
}

/// The file as it is read. With `flatten`, serde would accept unknown fields, and errors would lose their line numbers.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Fields {
    trusted_proxies: CidrList,
    forwarded_for: Hop,
    ip_allowlist: CidrList,
    original_request: OriginalRequest,
    instance: InstanceSettings,
    overwritten_headers: Option<Vec<TrustHeader>>,
    routes: Vec<Route>,
}

impl From<Fields> for SettingsFile {
    fn from(fields: Fields) -> Self {
        let gate = Settings {
            trusted_proxies: fields.trusted_proxies,
            forwarded_for: fields.forwarded_for,
            ip_allowlist: fields.ip_allowlist,
            original_request: fields.original_request,
            instance: fields.instance,
            routes: fields.routes,
        };
        Self { gate, overwritten_headers: fields.overwritten_headers }
    }
}
