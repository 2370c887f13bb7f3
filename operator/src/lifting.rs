//! Decides when a tenant that has lost its last rule stops being restricted.
//!
//! Deleting a namespace deletes its rules long before its pods have shut down. A watch of namespaces could show the
//! deletion later than the watch of rules shows its effect, so the API server is asked directly.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use k8s_openapi::api::core::v1::Namespace;
use kube::{Api, Client};
use tokio::task::JoinSet;

use crate::inputs::Caches;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Awaited,
    Terminating,
    Alive,
}

pub struct Lifting {
    api: Api<Namespace>,
    /// The tenants whose Plan restricts them.
    pub restricted: BTreeSet<String>,
    answers: BTreeMap<String, Answer>,
    questions: JoinSet<(String, Answer)>,
}

impl Lifting {
    pub fn new(client: &Client) -> Self {
        Self {
            api: Api::all(client.clone()),
            restricted: BTreeSet::new(),
            answers: BTreeMap::new(),
            questions: JoinSet::new(),
        }
    }

    /// Whether the tenant must stay restricted without rules. `None`: not known until [`Self::answered`] names it.
    pub fn lingers(&mut self, namespace: &str, caches: &Caches) -> Option<bool> {
        let answer = self.answers.remove(namespace);
        let in_doubt = self.restricted.contains(namespace)
            && caches.rules.in_namespace(namespace).next().is_none()
            && caches.pods.in_namespace(namespace).next().is_some();
        match answer {
            _ if !in_doubt => return Some(false),
            Some(Answer::Terminating) => return Some(true),
            Some(Answer::Alive) => return Some(false),
            Some(Answer::Awaited) => {}
            None => drop(self.questions.spawn(ask(self.api.clone(), namespace.to_owned()))),
        }
        self.answers.insert(namespace.to_owned(), Answer::Awaited);
        None
    }

    /// Waits for a namespace whose answer has come. It can be cancelled without loss.
    pub async fn answered(&mut self) -> String {
        loop {
            let Some(Ok((namespace, answer))) = self.questions.join_next().await else {
                return std::future::pending().await;
            };
            if let Some(awaited) = self.answers.get_mut(&namespace) {
                *awaited = answer;
                return namespace;
            }
        }
    }
}

async fn ask(api: Api<Namespace>, name: String) -> (String, Answer) {
    loop {
        match api.get_metadata_opt(&name).await {
            Ok(Some(namespace)) if namespace.metadata.deletion_timestamp.is_none() => return (name, Answer::Alive),
            Ok(_) => return (name, Answer::Terminating),
            Err(error) => tracing::warn!(namespace = name, %error, "reading a namespace failed"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
