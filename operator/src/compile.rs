//! From users' objects to Plans. Nothing here does I/O.

pub mod cluster;
pub mod forwarding;
pub mod tenant;

use postern_crds::internal::digest;
use postern_crds::status::Reason;
use postern_runtime::{Key, PodView};
use serde_json::{Map, Value};

use crate::objects::{Header, ObjectId, Request};
use crate::publish::Draft;

/// One subject's Plan, and the objects that went into it.
#[derive(Debug, Default)]
pub struct Compiled {
    /// `None`: there should be no Plan.
    pub plan: Option<Draft>,
    pub sources: Vec<Source>,
}

/// What compiling found out about one object.
#[derive(Clone, Debug)]
pub struct Source {
    pub id: ObjectId,
    pub request: Request,
    /// Whatever else the object's effect depends on. When it changes, the object rolls out anew.
    pub context: String,
    /// Why the object is not Ready, whatever the nodes say.
    pub problem: Option<Problem>,
    /// Whether the object promises that pods' traffic is filtered.
    pub filters_pods: bool,
    /// The status fields that only its kind has.
    pub own_status: Map<String, Value>,
}

impl Source {
    fn of(header: &Header) -> Self {
        Self {
            id: header.id.clone(),
            request: header.request.clone(),
            context: String::new(),
            problem: None,
            filters_pods: false,
            own_status: Map::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Problem {
    pub fn new(reason: Reason, message: impl ToString) -> Self {
        Self { reason, message: message.to_string() }
    }

    fn escaping(key: &Key, pod: &PodView) -> Self {
        let how = if pod.host_network { "uses hostNetwork" } else { "is privileged" };
        let message = format!(
            "pod {key} {how}, so its traffic cannot be filtered: remove it, and enforce Pod Security baseline in {}",
            key.namespace
        );
        Self::new(Reason::NotEnforced, message)
    }
}

/// A short text that changes whenever the retry annotation of one of `sources` does.
fn retry_token(sources: &[Source]) -> Option<String> {
    let asked: Vec<(&Key, &String)> =
        sources.iter().filter_map(|source| Some((&source.id.key, source.request.retry.as_ref()?))).collect();
    (!asked.is_empty()).then(|| digest(asked.iter().map(|(key, value)| format!("{key}={value}\n")).collect::<String>()))
}
