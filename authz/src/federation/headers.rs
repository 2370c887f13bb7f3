//! Reading a request's headers.

use http::{HeaderMap, HeaderName};

/// Stands for a header that is repeated or is not text. It is no token, path or id, so it fails its check, where a
/// missing header might pass.
pub const UNREADABLE: &str = "(repeated or unreadable)";

/// The one value of a header. An empty one is none.
pub fn single(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    let mut values = headers.get_all(name).into_iter();
    let first = str::from_utf8(values.next()?.as_bytes());
    if values.next().is_some() {
        return Some(UNREADABLE);
    }
    Some(first.unwrap_or(UNREADABLE)).filter(|value| !value.is_empty())
}

pub fn bearer(authorization: &str) -> Option<&str> {
    let (scheme, token) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_start())
}
