//! Host names, and the patterns that match them.

mod index;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use self::index::HostIndex;

const MAX_NAME_LENGTH: usize = 253;
const MAX_LABEL_LENGTH: usize = 63;

/// Why a text is not a host name or pattern.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HostError {
    #[error("this is an address: it belongs in cidrs")]
    Address,
    #[error("write the name alone, with no scheme or path; a port belongs in ports")]
    Url,
    #[error("write the name alone; a port belongs in ports")]
    Port,
    #[error("{0:?} cannot be part of a name: write an international name in its xn-- form")]
    Character(char),
    #[error("a name has 1 to {MAX_LABEL_LENGTH} characters between dots and at most {MAX_NAME_LENGTH} in all")]
    Length,
}

/// Lower case, with no trailing dot.
fn normalise(text: &str, wildcards: bool) -> Result<Box<str>, HostError> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.') || (wildcards && c == '*');
    if name.split('/').next().is_some_and(|address| address.parse::<IpAddr>().is_ok()) {
        Err(HostError::Address)
    } else if name.contains('/') {
        Err(HostError::Url)
    } else if name.contains(':') {
        Err(HostError::Port)
    } else if let Some(other) = name.chars().find(|&c| !allowed(c)) {
        Err(HostError::Character(other))
    } else if name.len() > MAX_NAME_LENGTH
        || name.split('.').any(|label| label.is_empty() || label.len() > MAX_LABEL_LENGTH)
    {
        Err(HostError::Length)
    } else {
        Ok(name.to_ascii_lowercase().into())
    }
}

/// A DNS name. Case and a trailing dot make no difference.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HostName {
    text: Box<str>,
    is_exact: bool,
}

/// A name with wildcards. A leading `*.` stands for one or more labels, `*` alone for any name, and any other `*`
/// for characters within one label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct HostPattern(Box<str>);

impl FromStr for HostName {
    type Err = HostError;

    fn from_str(text: &str) -> Result<Self, HostError> {
        normalise(text, false).map(|text| Self { text, is_exact: false })
    }
}

impl FromStr for HostPattern {
    type Err = HostError;

    fn from_str(text: &str) -> Result<Self, HostError> {
        normalise(text, true).map(Self)
    }
}

impl TryFrom<String> for HostName {
    type Error = HostError;

    fn try_from(text: String) -> Result<Self, HostError> {
        text.parse()
    }
}

impl TryFrom<String> for HostPattern {
    type Error = HostError;

    fn try_from(text: String) -> Result<Self, HostError> {
        text.parse()
    }
}

impl From<HostName> for String {
    fn from(name: HostName) -> Self {
        name.text.into()
    }
}

impl fmt::Display for HostName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl HostName {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// This name, for an address that the caller could have chosen. No wildcard [opens](HostPattern::opens) it.
    pub fn exact(self) -> Self {
        Self { is_exact: true, ..self }
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    /// Whether C libraries would take this for an IPv4 address, as they do `127.1`, `2130706433` and `0x7f.0.0.1`.
    pub fn is_numeric(&self) -> bool {
        self.text.split('.').all(|part| match part.strip_prefix("0x") {
            Some(digits) => digits.bytes().all(|digit| digit.is_ascii_hexdigit()),
            None => part.bytes().all(|digit| digit.is_ascii_digit()),
        })
    }

    /// What a search of `domain` would complete to this name: `api.shared` for `api.shared.svc` and `svc`.
    pub fn within(&self, domain: &str) -> Option<Self> {
        let text = self.text.strip_suffix(domain)?.strip_suffix('.')?;
        Some(Self { text: text.into(), is_exact: self.is_exact })
    }
}

impl HostPattern {
    pub fn matches(&self, name: &HostName) -> bool {
        self.matches_text(&name.text)
    }

    /// Whether a rule that allows this pattern allows the address behind `name`.
    pub fn opens(&self, name: &HostName) -> bool {
        if name.is_exact { self.0 == name.text } else { self.matches(name) }
    }

    /// Whether this pattern matches every name that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        // A `*` of the other pattern is taken as a letter, which only a `*` of this one can match.
        (self.spans_labels() || !other.spans_labels()) && self.matches_text(&other.0)
    }

    fn spans_labels(&self) -> bool {
        self.0.split('.').next() == Some("*")
    }

    fn matches_text(&self, name: &str) -> bool {
        let mut labels = name.rsplit('.');
        let all_match = self.0.rsplit('.').all(|glob| labels.next().is_some_and(|label| label_matches(glob, label)));
        all_match && (self.spans_labels() || labels.next().is_none())
    }
}

/// Takes each piece between wildcards at its earliest place, which never needs backtracking.
fn label_matches(glob: &str, label: &str) -> bool {
    let mut pieces = glob.split('*');
    let Some(rest) = pieces.next().and_then(|start| label.strip_prefix(start)) else { return false };
    let Some(end) = pieces.next_back() else { return rest.is_empty() };
    let rest = pieces.try_fold(rest, |rest, piece| rest.split_once(piece).map(|(_, after)| after));
    rest.is_some_and(|rest| rest.ends_with(end))
}

/// Whether `text` is `HOST:PORT`, as a WireGuard endpoint is written.
pub fn is_endpoint(text: &str) -> bool {
    text.rsplit_once(':').is_some_and(|(host, port)| {
        port.parse::<NonZeroU16>().is_ok() && (text.parse::<SocketAddr>().is_ok() || host.parse::<HostName>().is_ok())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> HostPattern {
        text.parse().unwrap()
    }

    #[test]
    fn patterns_match_whole_labels() {
        for (text, name, expected) in [
            ("*.example.com", "a.example.com", true),
            ("*.example.com", "a.b.example.com", true),
            ("*.example.com", "A.Example.COM.", true),
            ("*.example.com", "example.com", false),
            ("*.example.com", "badexample.com", false),
            ("*.example.com", "a.example.com.org", false),
            ("db-*", "db-primary", true),
            ("db-*", "web-primary", false),
            ("alknet-*", "alknet-control", true),
            ("alknet-*", "alknet.example.com", false),
            ("alknet-*", "alknet-control.example.com", false),
            ("a.*.com", "a.b.com", true),
            ("a.*.com", "a.b.c.com", false),
            ("a*b*a", "aba", true),
            ("ab*ba", "aba", false),
            ("*", "any.name.at.all", true),
            ("API.Example.com.", "api.example.com", true),
            ("api.example.com", "x.api.example.com", false),
        ] {
            assert_eq!(pattern(text).matches(&name.parse().unwrap()), expected, "{text} against {name}");
        }
    }

    #[test]
    fn a_pattern_covers_only_narrower_ones() {
        for (wide, narrow, expected) in [
            ("*", "*.example.com", true),
            ("*.com", "*.example.com", true),
            ("*.example.com", "db-*.example.com", true),
            ("db-*", "db-a*", true),
            ("db-a*", "db-*", false),
            ("**.example.com", "*.example.com", false),
            ("*.example.com", "*", false),
            ("*.example.com", "example.com", false),
        ] {
            assert_eq!(pattern(wide).covers(&pattern(narrow)), expected, "{wide} over {narrow}");
        }
    }

    #[test]
    fn what_is_not_a_name_is_told_where_it_belongs() {
        for (text, error) in [
            ("https://api.example.com/", HostError::Url),
            ("api.example.com:443", HostError::Port),
            ("192.0.2.1", HostError::Address),
            ("2001:db8::/32", HostError::Address),
            ("bücher.example", HostError::Character('ü')),
            ("a..b", HostError::Length),
            ("", HostError::Length),
        ] {
            assert_eq!(text.parse::<HostPattern>(), Err(error), "{text}");
        }
        assert_eq!("*.example.com".parse::<HostName>(), Err(HostError::Character('*')));
    }
}
