//! The headers that only the proxy may set, and that some proxies pass on from the client unless they are told not to.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName};
use postern_policy::federation::{InstanceFrom, TrustHeader};

use super::headers::single;
use super::instance;
use super::original::{FORWARDED_URI, ORIGINAL_URL};
use crate::ServiceSettings;

const NETWORK: HeaderName = HeaderName::from_static("x-sdwan-network");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Stands for a value that the client may have written. It is no id, so it fails its check, where a missing network
/// might pass. The denial shows it as what was supplied.
const UNVOUCHED: &str = "(a header that is not among the decision service's overwrittenHeaders)";
/// The same for Traefik's or Envoy's certificate header behind ingress-nginx, which no setting can vouch for.
const OTHER_PROXYS: &str = "(a certificate header that is not ingress-nginx's, in a request with X-Original-URL)";

pub(super) fn network<'a>(headers: &'a HeaderMap, settings: &impl ServiceSettings) -> Option<&'a str> {
    let network = single(headers, NETWORK)?;
    Some(if is_overwritten(TrustHeader::Network, headers, settings) { network } else { UNVOUCHED })
}

pub(super) fn instance<'a>(headers: &'a HeaderMap, settings: &impl ServiceSettings) -> Option<Cow<'a, str>> {
    let instance = instance::calling(headers, &settings.gate().instance)?;
    let is_proxys_own = match settings.gate().instance.from {
        InstanceFrom::Header => is_overwritten(TrustHeader::Instance, headers, settings),
        InstanceFrom::Nginx => is_overwritten(TrustHeader::NginxCertificate, headers, settings),
        // Traefik and Envoy drop a client's own by default. ingress-nginx passes on both proxies' headers.
        InstanceFrom::Traefik | InstanceFrom::Envoy if headers.contains_key(ORIGINAL_URL) => {
            return Some(OTHER_PROXYS.into());
        }
        InstanceFrom::Traefik | InstanceFrom::Envoy => true,
    };
    Some(if is_proxys_own { instance } else { UNVOUCHED.into() })
}

/// Without the setting, the proxy is believed unless it shows itself to be one that passes on whatever the client sent.
/// A client cannot take those signs away, and by adding them it is only refused sooner.
fn is_overwritten(header: TrustHeader, headers: &HeaderMap, settings: &impl ServiceSettings) -> bool {
    if let Some(overwritten) = settings.overwritten_headers() {
        return overwritten.contains(&header);
    }
    let is_ingress_nginx = headers.contains_key(ORIGINAL_URL);
    let is_traefik = headers.contains_key(FORWARDED_URI) && headers.contains_key(FORWARDED_PROTO);
    // Settings that name a certificate were written for a proxy that was set up for Postern, as the examples are.
    let is_bare_traefik = is_traefik && settings.gate().instance.from == InstanceFrom::Header;
    !is_ingress_nginx && !is_bare_traefik
}
