//! The forward-auth endpoint.

mod claims;
mod headers;
mod instance;
mod original;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Bytes;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use postern_policy::federation::{self as meaning, Denial, Gate, Grant};

use self::headers::{bearer, single};
use crate::refusal::Refusal;
use crate::socket::Socket;
use crate::{Service, ServiceSettings};

pub(crate) const ENDPOINT: &str = "/v1/federation";

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const GRANT: HeaderName = HeaderName::from_static("x-postern-grant");
const PEER: HeaderName = HeaderName::from_static("x-postern-peer");
const REMOTE_SUBJECT: HeaderName = HeaderName::from_static("x-postern-remote-subject");

const MAX_LOGGED_BYTES: usize = 256;

pub(crate) fn is_endpoint(path: &str) -> bool {
    path.strip_prefix(ENDPOINT).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The lines of `X-Forwarded-For`.
pub(crate) fn forwarded_for(headers: &HeaderMap) -> Vec<&[u8]> {
    headers.get_all(FORWARDED_FOR).iter().map(HeaderValue::as_bytes).collect()
}

pub(crate) async fn decide<S: ServiceSettings>(State(service): State<Arc<Service<S>>>, http: Request) -> Response {
    answer(&service, &http, http.extensions().get::<Socket>().map(|socket| socket.peer.ip()))
}

pub(crate) fn answer<B>(service: &Service<impl ServiceSettings>, http: &Request<B>, peer: Option<IpAddr>) -> Response {
    let (file, key, headers) = (service.settings.current(), service.key.current(), http.headers());
    let settings = file.gate();
    let forwarded_for = forwarded_for(headers);
    // The gate would ignore it, so a stranger's certificate is not even parsed.
    let trusted = peer.is_some_and(|peer| settings.proxies().trusts(peer));
    let instance = trusted.then(|| claims::instance(headers, &**file)).flatten();
    let original = original::read(http, settings.original_request, ENDPOINT);
    let request = meaning::Request {
        peer,
        forwarded_for: &forwarded_for,
        token: single(headers, header::AUTHORIZATION).and_then(bearer),
        original: original.ok(),
        instance: instance.as_deref(),
        network: claims::network(headers, &**file),
    };

    let objects = service.objects.read();
    let gate = Gate { settings, key: &key, grants: &objects.grants, bridges: &objects.bridges };
    let denial = match gate.decide(&request, SystemTime::now()) {
        Ok(grant) => {
            service.metrics.allowed_requests.inc();
            return admit(grant);
        }
        Err(denial) => denial,
    };
    service.metrics.count_decision("federation", denial.code());
    let status = if denial.is_unauthenticated() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
    let (reason, message) = match (&denial, original) {
        (Denial::NoOriginal(_), Err(unclear)) => (unclear.to_string(), unclear.to_string()),
        _ => (denial.to_string(), denial.message()),
    };
    let refusal = Refusal { status, code: denial.code(), message };
    let (grant, client) = (denial.grant().map(name), gate.client(&request));
    // A log that blocks must not hold up a revocation.
    drop(objects);
    tracing::warn!(
        endpoint = "federation",
        code = refusal.code,
        reason,
        grant,
        client_ip = client.map(tracing::field::display),
        peer = peer.map(|peer| tracing::field::display(peer.to_canonical())),
        peer_trusted = trusted,
        xff_present = !forwarded_for.is_empty(),
        method = request.original.map(|(method, _)| loggable(method)),
        path = request.original.map(|(_, target)| loggable(target)),
        "denied"
    );
    refusal.into_response()
}

fn name(grant: &Grant) -> String {
    [grant.namespace.as_str(), &grant.name].join("/")
}

/// The three values share one allocation.
fn admit(grant: &Grant) -> Response {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let mut text = String::with_capacity(128);
    let mut append = |parts: &[&str]| {
        let start = text.len();
        for part in parts.iter() {
            text.extend(utf8_percent_encode(part, ESCAPED));
        }
        start..text.len()
    };
    let spans = [
        (GRANT, append(&[&grant.namespace, "/", &grant.name])),
        (PEER, append(&[&grant.peer])),
        (REMOTE_SUBJECT, append(&[&grant.remote_subject])),
    ];
    let (text, mut response) = (Bytes::from(text), Response::default());
    for (header, span) in spans {
        if let Ok(value) = HeaderValue::from_maybe_shared(text.slice(span)) {
            response.headers_mut().append(header, value);
        }
    }
    response
}

/// A query may hold a secret.
fn loggable(target: &str) -> &str {
    let path = target.split_once('?').map_or(target, |(path, _)| path);
    &path[..path.floor_char_boundary(MAX_LOGGED_BYTES)]
}
