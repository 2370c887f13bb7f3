//! Makes the stored Plans, or Rosters, equal to the wanted ones.

mod write;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Debug;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::internal::{Document, digest};
use postern_runtime::{Change, UNKNOWN_VERSION, jittered_backoff, watch};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

pub use self::write::Draft;
use self::write::{Outcome, Stored};
use crate::metrics::Metrics;

const CONCURRENT_WRITES: usize = 32;

pub trait Published: Document + Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<K: Document + Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static> Published for K {}

/// News of one document.
#[derive(Debug)]
pub enum Progress {
    /// What was last wanted is stored, at this version. `None`: it was wanted gone, and is.
    Settled(Option<i64>),
    /// A write failed, and will be tried again.
    Failed(String),
    /// It changed by another hand, or has just been found. The caller must say again what it wants.
    Disturbed,
}

impl Progress {
    /// Every node has applied more than an unknown version, so that must never pass for settled.
    fn stored_at(version: Option<i64>) -> Self {
        if version == Some(UNKNOWN_VERSION) {
            Self::Failed("its resourceVersion is no integer, so nodes cannot tell whether they have applied it".into())
        } else {
            Self::Settled(version)
        }
    }
}

struct Wanted {
    draft: Option<Draft>,
    failures: u32,
}

enum Done {
    Written(Outcome),
    Rested,
}

pub struct Publisher<K> {
    api: Api<K>,
    metrics: Metrics,
    changes: BoxStream<'static, Change<Stored>>,
    synced: bool,
    /// The newest that is known of each object, from the watch or from our own write.
    stored: BTreeMap<String, Stored>,
    /// The versions that we deleted, until the watch says so too. It may yet deliver older ones.
    deleted: BTreeMap<String, i64>,
    /// Unsettled documents. Each is in `queue` or has a task.
    wanted: BTreeMap<String, Wanted>,
    queue: VecDeque<String>,
    tasks: JoinSet<(String, Done)>,
    writing: usize,
    news: Vec<(String, Progress)>,
}

impl<K: Published> Publisher<K> {
    pub fn new(client: &Client, metrics: &Metrics) -> Self {
        let api = Api::all(client.clone());
        Self {
            changes: watch(api.clone(), Config::default(), Stored::of).boxed(),
            api,
            metrics: metrics.clone(),
            synced: false,
            stored: BTreeMap::new(),
            deleted: BTreeMap::new(),
            wanted: BTreeMap::new(),
            queue: VecDeque::new(),
            tasks: JoinSet::new(),
            writing: 0,
            news: Vec::new(),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.synced
    }

    /// Each stored object that has `label`, with its value.
    pub fn labelled<'a>(&'a self, label: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.stored.iter().filter_map(move |(name, stored)| Some((name.as_str(), stored.labels.get(label)?.as_str())))
    }

    /// Whether the document is on its way to being stored, with no failure so far.
    pub fn is_imminent(&self, name: &str) -> bool {
        self.wanted.get(name).is_some_and(|wanted| wanted.failures == 0)
    }

    /// Whether its writes have failed more often than a conflict with an outdated cache explains.
    pub fn keeps_failing(&self, name: &str) -> bool {
        self.wanted.get(name).is_some_and(|wanted| wanted.failures >= 3)
    }

    pub fn want(&mut self, name: String, draft: Option<Draft>) {
        if let Some(wanted) = self.wanted.get_mut(&name) {
            wanted.draft = draft;
        } else if let Some(settled) = self.settled(&name, draft.as_ref()) {
            self.news.push((name, settled));
        } else {
            self.wanted.insert(name.clone(), Wanted { draft, failures: 0 });
            self.queue.push_back(name);
        }
    }

    /// Starts the writes that are due, and hands over the news. `Settled` is true of what is wanted now, so the
    /// caller must act on it before it wants anything else.
    pub fn advance(&mut self) -> Vec<(String, Progress)> {
        while self.writing < CONCURRENT_WRITES
            && let Some(name) = self.queue.pop_front()
        {
            let draft = self.wanted.get(&name).and_then(|wanted| wanted.draft.clone());
            if let Some(settled) = self.settled(&name, draft.as_ref()) {
                self.wanted.remove(&name);
                self.news.push((name, settled));
                continue;
            }
            let stored = self.objects_of(&name).map(|(name, stored)| (name.clone(), stored.version)).collect();
            let write = write::write(self.api.clone(), name.clone(), draft, stored, self.metrics.clone());
            self.tasks.spawn(write.map(|outcome| (name, Done::Written(outcome))));
            self.writing += 1;
        }
        std::mem::take(&mut self.news)
    }

    /// Waits for the watch or a write. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        tokio::select! {
            Some(change) = self.changes.next() => self.observe(change),
            Some(Ok((name, done))) = self.tasks.join_next() => match done {
                Done::Written(outcome) => self.written(name, outcome),
                Done::Rested => self.queue.push_back(name),
            },
        }
    }

    /// The head of a document and all continuations that were ever written for it.
    fn objects_of<'a>(&'a self, name: &str) -> impl Iterator<Item = (&'a String, &'a Stored)> + use<'a, K> {
        let prefix = postern_crds::internal::continuation_prefix(name);
        let continuations =
            self.stored.range(prefix.clone()..).take_while(move |(other, _)| other.starts_with(&prefix));
        self.stored.get_key_value(name).into_iter().chain(continuations)
    }

    fn settled(&self, name: &str, draft: Option<&Draft>) -> Option<Progress> {
        let found: BTreeSet<(&String, &String)> = self.objects_of(name).map(|(name, it)| (name, &it.digest)).collect();
        let expected: Vec<(String, String)> =
            draft.iter().flat_map(|draft| draft.objects(name)).map(|(name, spec)| (name, fingerprint(&spec))).collect();
        let same = found == expected.iter().map(|(name, digest)| (name, digest)).collect();
        same.then(|| Progress::stored_at(self.stored.get(name).map(|stored| stored.version)))
    }

    fn observe(&mut self, change: Change<Stored>) {
        match change {
            Change::Upsert(key, stored) => self.saw(key.name, stored),
            Change::Remove(key, last) => {
                self.deleted.retain(|name, version| *name != key.name || *version > last.version);
                if self.stored.get(&key.name).is_some_and(|stored| stored.version <= last.version) {
                    self.saw_gone(&key.name);
                }
            }
            Change::Replace(all) => {
                self.synced = true;
                let present: BTreeSet<&String> = all.iter().map(|(key, _)| &key.name).collect();
                self.deleted.clear();
                let gone: Vec<String> = self.stored.keys().filter(|name| !present.contains(name)).cloned().collect();
                gone.iter().for_each(|name| self.saw_gone(name));
                // A list is believed even where its versions are lower: after a restore of etcd they all are.
                for (key, stored) in all {
                    if self.stored.get(&key.name).is_some_and(|known| known.version > stored.version) {
                        self.stored.remove(&key.name);
                    }
                    self.saw(key.name, stored);
                }
            }
        }
    }

    fn is_news(&self, name: &str, version: i64) -> bool {
        let known = self.stored.get(name).map(|stored| &stored.version).max(self.deleted.get(name));
        known.is_none_or(|&known| version > known)
    }

    fn saw(&mut self, name: String, stored: Stored) {
        if self.is_news(&name, stored.version) {
            self.disturb(&stored.document);
            self.stored.insert(name, stored);
        }
    }

    fn saw_gone(&mut self, name: &str) {
        if let Some(stored) = self.stored.remove(name) {
            self.disturb(&stored.document);
        }
    }

    fn disturb(&mut self, document: &str) {
        if !self.wanted.contains_key(document) {
            self.news.push((document.to_owned(), Progress::Disturbed));
        }
    }

    fn written(&mut self, name: String, outcome: Outcome) {
        self.writing -= 1;
        for (object, stored) in outcome.stored {
            if self.stored.get(&object).is_none_or(|known| known.version <= stored.version) {
                self.stored.insert(object, stored);
            }
        }
        for (object, version) in outcome.deleted {
            if self.stored.get(&object).is_some_and(|known| known.version == version) {
                self.stored.remove(&object);
                self.deleted.insert(object, version);
            }
        }
        let (Some(error), Some(wanted)) = (outcome.error, self.wanted.get_mut(&name)) else {
            return self.queue.push_front(name);
        };
        tracing::warn!(kind = %K::kind(&()), name, %error, "write failed");
        // The write may have landed all the same, so what is stored must not pass for any draft.
        if let Some(stored) = self.stored.get_mut(&name) {
            stored.digest.clear();
        }
        wanted.failures += 1;
        let rest =
            tokio::time::sleep(jittered_backoff(wanted.failures, Duration::from_millis(50), Duration::from_secs(3)));
        self.news.push((name.clone(), Progress::Failed(error.to_string())));
        self.tasks.spawn(rest.map(|()| (name, Done::Rested)));
    }
}

fn fingerprint(spec: &postern_crds::internal::DocumentSpec) -> String {
    digest([digest(&spec.content), spec.continued_in.join(",")].concat())
}

#[cfg(test)]
mod tests {
    use postern_crds::internal::{DocumentSpec, Plan};

    use super::*;

    #[test]
    fn a_plan_whose_version_does_not_parse_is_never_settled() {
        let progress = |version: &str| {
            let mut plan = Plan::create("tenant.acme", DocumentSpec::default());
            plan.metadata.resource_version = Some(version.into());
            Progress::stored_at(Some(Stored::of(plan).version))
        };
        assert!(matches!(progress("17"), Progress::Settled(Some(17))));
        for version in ["a17", "", "99999999999999999999"] {
            assert!(matches!(progress(version), Progress::Failed(_)), "{version}");
        }
    }
}
