//! Decides when a tenant that has lost its last enforced rule stops being restricted.
//!
//! Deleting a namespace deletes its rules long before its pods have shut down. A watch of namespaces could show the
//! deletion later than the watch of rules shows its effect, so the API server is asked directly.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use k8s_openapi::api::core::v1::Namespace;
use kube::{Api, Client};
use postern_compiler::{Caches, Restriction};
use tokio::task::JoinSet;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Awaited,
    Terminating,
    Alive,
}

pub struct NamespaceTerminationGuard {
    api: Api<Namespace>,
    /// The tenants whose Plan restricts them.
    restricted: BTreeSet<String>,
    answers: BTreeMap<String, Answer>,
    questions: JoinSet<(String, Answer)>,
}

impl NamespaceTerminationGuard {
    pub fn new(client: &Client) -> Self {
        Self {
            api: Api::all(client.clone()),
            restricted: BTreeSet::new(),
            answers: BTreeMap::new(),
            questions: JoinSet::new(),
        }
    }

    pub fn restricted(&self) -> &BTreeSet<String> {
        &self.restricted
    }

    pub fn set_restricted(&mut self, namespace: &str, is_restricted: bool) {
        if is_restricted {
            self.restricted.insert(namespace.to_owned());
        } else {
            self.restricted.remove(namespace);
        }
    }

    /// `None` while the API server is being asked, after which [`Self::answered`] names the namespace. An answer is used
    /// once, since a namespace of the same name may be made again.
    pub fn restriction(&mut self, namespace: &str, caches: &Caches) -> Option<Restriction> {
        let answer = self.answers.remove(namespace);
        let would_free_pods = self.restricted.contains(namespace)
            && !caches.rules.in_namespace(namespace).any(|(_, rule)| rule.object.spec.is_enforced())
            && caches.pods.in_namespace(namespace).next().is_some();
        if !would_free_pods {
            return Some(Restriction::FollowsRules);
        }
        match answer {
            Some(Answer::Terminating) => return Some(Restriction::Stays),
            Some(Answer::Alive) => return Some(Restriction::FollowsRules),
            Some(Answer::Awaited) => {}
            None => {
                self.questions.spawn(ask(self.api.clone(), namespace.to_owned()));
            }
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
