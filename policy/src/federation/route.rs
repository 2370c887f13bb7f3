//! From a request's method and path to what it asks for.

use serde::{Deserialize, Serialize};

use super::{Path, Scope};

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access<'a> {
    /// The namespace that owns the resource.
    pub namespace: &'a str,
    pub kind: &'a str,
    /// `None` for a request that names no single resource, such as a list.
    pub id: Option<&'a str>,
    pub scope: Scope,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RouteError {
    #[error("the path {0:?} must start with '/'")]
    Relative(String),
    #[error("the segment {0:?} is not a plain name, {{namespace}}, {{kind}}, {{id}}, '*' or a final '**'")]
    Segment(String),
    #[error("a route needs its {0} exactly once: as {{{0}}} in the path, or as the field `{0}`")]
    Missing(&'static str),
    #[error("a route can give its id only once: as {{id}} in the path, or as the field `id`")]
    SecondId,
    #[error("{0:?} is not a method: list each one apart, or leave `methods` out for all")]
    Method(String),
}

/// A route as it is written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    path: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    methods: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    namespace: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    /// `None`: read for GET, HEAD and OPTIONS, and write for any other method.
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<Scope>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Segment {
    /// Matched without regard to case. Some backends ignore it, and `/ADMIN` must not slip on to a laxer route.
    Literal(String),
    Any,
    Namespace,
    Kind,
    Id,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Route {
    segments: Vec<Segment>,
    /// Whether further segments may follow.
    open_ended: bool,
    written: Written,
}

impl Route {
    /// `None` if the route does not match.
    pub fn access<'a>(&'a self, method: &str, path: &'a Path<'_>) -> Option<Access<'a>> {
        let Written { methods, namespace, kind, id, scope, .. } = &self.written;
        if !methods.is_empty() && !methods.iter().any(|own| own.eq_ignore_ascii_case(method)) {
            return None;
        }
        let (mut namespace, mut kind, mut id) = (namespace.as_deref(), kind.as_deref(), id.as_deref());
        let mut given = path.segments();
        for segment in &self.segments {
            let given = given.next()?;
            match segment {
                Segment::Literal(name) if !name.eq_ignore_ascii_case(given) => return None,
                Segment::Literal(_) | Segment::Any => {}
                Segment::Namespace => namespace = Some(given),
                Segment::Kind => kind = Some(given),
                Segment::Id => id = Some(given),
            }
        }
        let by_method = if matches!(method, "GET" | "HEAD" | "OPTIONS") { Scope::Read } else { Scope::Write };
        let access = Access { namespace: namespace?, kind: kind?, id, scope: scope.unwrap_or(by_method) };
        (self.open_ended || given.next().is_none()).then_some(access)
    }
}

impl TryFrom<Written> for Route {
    type Error = RouteError;

    fn try_from(written: Written) -> Result<Self, RouteError> {
        let Written { path, methods, namespace, kind, id, .. } = &written;
        if !path.starts_with('/') {
            return Err(RouteError::Relative(path.clone()));
        }
        let is_method = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_alphabetic() || c == b'-');
        if let Some(other) = methods.iter().find(|method| !is_method(method)) {
            return Err(RouteError::Method(other.clone()));
        }
        let (fixed, open_ended) = path.strip_suffix("/**").map_or((path.as_str(), false), |fixed| (fixed, true));
        let segments: Vec<_> =
            fixed.split('/').filter(|text| !text.is_empty()).map(segment).collect::<Result<_, _>>()?;
        let times = |part: Segment, field: &Option<String>| {
            segments.iter().filter(|segment| **segment == part).count() + usize::from(field.is_some())
        };
        match (times(Segment::Namespace, namespace), times(Segment::Kind, kind), times(Segment::Id, id)) {
            (1, 1, 0 | 1) => Ok(Self { segments, open_ended, written }),
            (1, 1, _) => Err(RouteError::SecondId),
            (1, ..) => Err(RouteError::Missing("kind")),
            _ => Err(RouteError::Missing("namespace")),
        }
    }
}

impl From<Route> for Written {
    fn from(route: Route) -> Self {
        route.written
    }
}

fn segment(text: &str) -> Result<Segment, RouteError> {
    match text {
        "{namespace}" => Ok(Segment::Namespace),
        "{kind}" => Ok(Segment::Kind),
        "{id}" => Ok(Segment::Id),
        "*" => Ok(Segment::Any),
        _ if matches!(text, "." | "..") || text.contains(['{', '}', '*', '\\', ';', '%', '?', '#']) => {
            Err(RouteError::Segment(text.to_owned()))
        }
        _ => Ok(Segment::Literal(text.to_owned())),
    }
}
