//! The parsers of the decision service.

#[path = "../../authz/src/federation/headers.rs"]
#[expect(dead_code, reason = "only its parsers are used")]
mod headers;
#[path = "../../authz/src/federation/instance.rs"]
mod instance;
#[path = "../../authz/src/forwarding/question.rs"]
mod question;

use http::{HeaderMap, HeaderValue};
use postern_policy::federation::{InstanceFrom, InstanceSettings};

fn instance(from: InstanceFrom, header: &'static str, value: &[u8]) -> Option<String> {
    let headers = HeaderMap::from_iter([(http::HeaderName::from_static(header), HeaderValue::from_bytes(value).ok()?)]);
    instance::calling(&headers, &InstanceSettings { from, ..InstanceSettings::default() }).map(Into::into)
}

/// No header breaks a proxy's parser, and nothing before Envoy's own element makes the client another instance.
pub fn certificate_header(input: &[u8]) -> bool {
    let appended = [input, b",Hash=00;URI=powernode://instance/own"].concat();
    let named = instance(InstanceFrom::Envoy, "x-forwarded-client-cert", &appended);
    assert!(named.as_deref().is_none_or(|instance| instance == "own"), "{named:?}");
    let traefik = instance(InstanceFrom::Traefik, "x-forwarded-tls-client-cert", input);
    named.or(traefik).or(instance(InstanceFrom::Nginx, "ssl-client-cert", input)).is_some()
}

/// A question that is taken has a destination that rules can match, and cannot pose as a caller of the kernel.
pub fn tunnel_question(input: &[u8]) -> bool {
    let Ok((caller, connection)) = question::parse(input) else { return false };
    let destination = connection.delivered;
    assert!(!caller.transport.is_routed() && caller.tenant.is_none() && destination.port.is_some());
    assert!(destination.address.map_or(destination.names.len() == 1, |address| address == address.to_canonical()));
    true
}
