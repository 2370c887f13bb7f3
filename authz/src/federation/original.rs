//! The client's method and path, in each way in which a proxy passes them on.
//!
//! Each proxy passes the other proxies' headers through from the client, so a request can describe itself several times.
//! The proxy's own description is one of them. If all agree, the client has therefore changed nothing.

use http::{HeaderMap, HeaderName, Request};
use postern_policy::federation::{OriginalRequest, Path};

use super::headers::{UNREADABLE, single};

/// A header's name, as HTTP compares it and as people write it.
type Header = (HeaderName, &'static str);

const METHODS: [Header; 2] =
    [(HeaderName::from_static("x-forwarded-method"), "X-Forwarded-Method"), (ORIGINAL_METHOD, "X-Original-Method")];
const TARGETS: [Header; 3] = [
    (FORWARDED_URI, "X-Forwarded-Uri"),
    (HeaderName::from_static("x-original-uri"), "X-Original-URI"),
    (ORIGINAL_URL, "X-Original-URL"),
];
pub(super) const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
pub(super) const ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
const ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
const ENVOY_INTERNAL: HeaderName = HeaderName::from_static("x-envoy-internal");
const REQUEST_LINE: &str = "the request line";

/// Why it is not known what the client asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unclear {
    #[error("the proxy did not pass on the method and path")]
    Missing,
    #[error("{0} is repeated or is not text")]
    Unreadable(&'static str),
    #[error("{0} and {1} contradict each other")]
    Contradiction(&'static str, &'static str),
    #[error("the path has an empty, '.' or '..' segment, which this proxy would pass on to the API as it is")]
    NotNormal,
}

/// The method, and the path with any query. `endpoint` is what comes before the client's path in the request line.
pub(super) fn read<'a, B>(
    http: &'a Request<B>,
    from: OriginalRequest,
    endpoint: &str,
) -> Result<(&'a str, &'a str), Unclear> {
    let (headers, sub_path) = (http.headers(), http.uri().path().strip_prefix(endpoint).unwrap_or_default());
    // Envoy's own description is its request line, whatever the settings say.
    let is_envoy = headers.contains_key(ENVOY_INTERNAL) && !sub_path.is_empty();
    let (own_method, own_target) = if from == OriginalRequest::RequestLine || is_envoy {
        (Some(http.method().as_str()), Some(sub_path))
    } else {
        (None, None)
    };
    let method = agreed(own_method, headers, &METHODS, |one, other| one == other)?;
    let target = agreed(own_target, headers, &TARGETS, is_same_path)?;
    // ingress-nginx hands the API the path as the client wrote it, and the API might not resolve it as we do.
    if headers.contains_key(ORIGINAL_METHOD) && !is_normal(target) {
        return Err(Unclear::NotNormal);
    }
    Ok((method, target))
}

/// The one value that the request line, if it counts, and all of these headers give.
fn agreed<'a>(
    in_request_line: Option<&'a str>,
    headers: &'a HeaderMap,
    sources: &[Header],
    is_same: fn(&str, &str) -> bool,
) -> Result<&'a str, Unclear> {
    let mut first = in_request_line.map(|value| (REQUEST_LINE, value));
    for (header, name) in sources {
        let value = match single(headers, header.clone()) {
            None => continue,
            Some(UNREADABLE) => return Err(Unclear::Unreadable(name)),
            Some(url) if header == ORIGINAL_URL => after_host(url),
            Some(value) => value,
        };
        let (first_name, first_value) = *first.get_or_insert((name, value));
        if !is_same(first_value, value) {
            return Err(Unclear::Contradiction(first_name, name));
        }
    }
    first.map(|(_, value)| value).ok_or(Unclear::Missing)
}

/// The host is the client's own text. nginx refuses a slash in it, but not a `?` or a `#`, so only a slash ends it.
fn after_host(url: &str) -> &str {
    match url.strip_prefix("https://").or_else(|| url.strip_prefix("http://")) {
        Some(rest) => rest.find('/').map_or("/", |start| &rest[start..]),
        None => url,
    }
}

fn is_same_path(one: &str, other: &str) -> bool {
    one == other || matches!((Path::normalise(one), Path::normalise(other)), (Ok(one), Ok(other)) if one == other)
}

/// Whether normalising drops no segment. A path that cannot be normalised is refused later, for its own cause.
fn is_normal(target: &str) -> bool {
    let Ok(normal) = Path::normalise(target) else { return true };
    let written = target.split_once('?').map_or(target, |(path, _)| path);
    written.strip_suffix('/').unwrap_or(written).matches('/').count() == normal.segments().count()
}
