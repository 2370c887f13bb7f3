//! The path of a request, in one spelling.

use std::borrow::Cow;
use std::fmt;

/// A path that servers read in different ways, so that no decision about it would be safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PathError {
    #[error("the path does not start with '/'")]
    Relative,
    #[error("the path has a percent escape that is malformed or is not UTF-8")]
    Escape,
    #[error("a segment of the path holds {0:?}, which servers read in different ways")]
    Character(char),
    #[error("the path has '..' after an empty segment or at its root")]
    Parent,
}

/// Decoded segments, of which none is empty, `.` or `..`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path<'a>(Vec<Cow<'a, str>>);

impl<'a> Path<'a> {
    /// Drops the query, decodes escapes, merges slashes and resolves dot segments.
    pub fn normalise(target: &'a str) -> Result<Self, PathError> {
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        let mut segments = Vec::with_capacity(8);
        let mut merged_slashes = false;
        for raw in path.strip_prefix('/').ok_or(PathError::Relative)?.split('/') {
            let segment = decode(raw)?;
            match &*segment {
                "" => merged_slashes = true,
                "." => {}
                // `/a//../b` is `/b` if slashes are merged first, and `/a/b` if not.
                ".." => {
                    if segments.pop().is_none() || merged_slashes {
                        return Err(PathError::Parent);
                    }
                }
                _ => segments.push(segment),
            }
        }
        Ok(Self(segments))
    }

    pub fn segments(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|segment| &**segment)
    }
}

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", self.0.join("/"))
    }
}

fn decode(raw: &str) -> Result<Cow<'_, str>, PathError> {
    let segment = if raw.contains('%') { Cow::Owned(unescape(raw).ok_or(PathError::Escape)?) } else { raw.into() };
    // Some servers take a backslash for a slash, cut a segment at a semicolon, or decode a second time.
    let ambiguous = segment.chars().find(|&c| c.is_control() || matches!(c, '/' | '\\' | ';' | '%' | '?' | '#'));
    ambiguous.map_or(Ok(segment), |character| Err(PathError::Character(character)))
}

/// Strict, unlike the decoders for URLs, which pass a malformed escape through.
fn unescape(raw: &str) -> Option<String> {
    let mut pieces = raw.split('%');
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        if digits.starts_with('+') {
            return None;
        }
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}
