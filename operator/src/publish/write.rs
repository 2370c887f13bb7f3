//! Writes one document, in the order that never shows a reader half of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use postern_crds::internal::{DocumentSpec, digest, split};
use serde::Serialize;

use super::Published;
use crate::metrics::Metrics;

/// On a continuation: the name of its head.
const CONTINUES: &str = "postern.dev/continues";

/// A document as it should be.
#[derive(Clone, Debug)]
pub struct Draft {
    text: Arc<str>,
    labels: BTreeMap<String, String>,
}

impl Draft {
    pub fn new(content: &impl Serialize) -> Self {
        Self { text: serde_json::json!(content).to_string().into(), labels: BTreeMap::new() }
    }

    /// A label must follow from the content: a change of labels alone is not written.
    pub fn set_label(&mut self, label: &str, value: impl ToString) {
        self.labels.insert(label.to_owned(), value.to_string());
    }

    /// The continuations, then the head.
    pub(super) fn objects(&self, name: &str) -> Vec<(String, DocumentSpec)> {
        let (head, mut objects) = split(name, &self.text);
        objects.push((name.to_owned(), head));
        objects
    }
}

/// What is remembered of a stored object.
#[derive(Debug)]
pub struct Stored {
    /// The name of the document that it is part of.
    pub document: String,
    pub version: i64,
    pub digest: String,
    pub labels: BTreeMap<String, String>,
}

impl Stored {
    pub fn of<K: Published>(mut object: K) -> Self {
        Self {
            document: object.annotations().get(CONTINUES).cloned().unwrap_or_else(|| object.name_any()),
            version: postern_runtime::version(&object),
            digest: fingerprint(object.document()),
            labels: std::mem::take(object.labels_mut()),
        }
    }
}

pub fn fingerprint(spec: &DocumentSpec) -> String {
    digest([digest(&spec.content), spec.continued_in.join(",")].concat())
}

/// How far a write got.
#[derive(Debug, Default)]
pub struct Outcome {
    pub stored: Vec<(String, Stored)>,
    pub deleted: Vec<(String, i64)>,
    pub error: Option<kube::Error>,
}

/// `versions` holds the document's objects as they are believed to be. Where that is wrong, the write fails.
pub async fn write<K: Published>(
    api: Api<K>,
    name: String,
    draft: Option<Draft>,
    mut versions: BTreeMap<String, i64>,
    metrics: Metrics,
) -> Outcome {
    let mut outcome = Outcome::default();
    let labels = draft.as_ref().map(|draft| draft.labels.clone());
    for (object_name, spec) in draft.map(|draft| draft.objects(&name)).unwrap_or_default() {
        let mut object = K::create(&object_name, spec);
        if object_name == name {
            object.meta_mut().labels.clone_from(&labels);
        } else {
            object.annotations_mut().insert(CONTINUES.into(), name.clone());
        }
        object.meta_mut().resource_version = versions.remove(&object_name).map(|version| version.to_string());
        let result = match object.meta().resource_version {
            Some(_) => api.replace(&object_name, &PostParams::default(), &object).await,
            None => api.create(&PostParams::default(), &object).await,
        };
        metrics.count_write(&K::kind(&()), &result);
        match result {
            Ok(object) => outcome.stored.push((object_name, Stored::of(object))),
            Err(error) => return Outcome { error: Some(error), ..outcome },
        }
    }
    for (object_name, version) in versions.remove_entry(&name).into_iter().chain(versions) {
        let preconditions = Preconditions { resource_version: Some(version.to_string()), uid: None };
        let result = api.delete(&object_name, &DeleteParams::default().preconditions(preconditions)).await;
        metrics.count_write(&K::kind(&()), &result);
        match result {
            Err(error) if !matches!(&error, kube::Error::Api(status) if status.is_not_found()) => {
                return Outcome { error: Some(error), ..outcome };
            }
            _ => outcome.deleted.push((object_name, version)),
        }
    }
    outcome
}
