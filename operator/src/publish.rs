//! Makes the stored Plans, or Rosters, equal to the wanted ones.

mod known;
mod write;

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::internal::Document;
use postern_runtime::{Change, UNKNOWN_VERSION, jittered_backoff, watch};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

use self::known::KnownObjects;
pub use self::write::Draft;
use self::write::{Outcome, Stored};
use crate::metrics::Metrics;

const MAX_CONCURRENT_WRITES: usize = 32;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(50);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3);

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
    BackedOff,
}

/// The caller says with [`Self::want`] what a document should be, and learns from [`Self::advance`] when it is. At most
/// one write of a document is under way, and it is retried until the stored document equals the newest draft.
pub struct Publisher<K> {
    api: Api<K>,
    metrics: Metrics,
    changes: BoxStream<'static, Change<Stored>>,
    known: KnownObjects,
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
            known: KnownObjects::default(),
            wanted: BTreeMap::new(),
            queue: VecDeque::new(),
            tasks: JoinSet::new(),
            writing: 0,
            news: Vec::new(),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.known.is_synced()
    }

    /// Each stored object that has `label`, with its value.
    pub fn labelled<'a>(&'a self, label: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.known.labelled(label)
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
        while self.writing < MAX_CONCURRENT_WRITES
            && let Some(name) = self.queue.pop_front()
        {
            let draft = self.wanted.get(&name).and_then(|wanted| wanted.draft.clone());
            if let Some(settled) = self.settled(&name, draft.as_ref()) {
                self.wanted.remove(&name);
                self.news.push((name, settled));
                continue;
            }
            let stored = self.known.versions(&name);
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
                Done::BackedOff => self.queue.push_back(name),
            },
        }
    }

    /// The news for a document, if it is stored as `draft` has it.
    fn settled(&self, name: &str, draft: Option<&Draft>) -> Option<Progress> {
        self.known.matches(name, draft).then(|| Progress::stored_at(self.known.version(name)))
    }

    fn observe(&mut self, change: Change<Stored>) {
        for document in self.known.observe(change) {
            // One that is wanted is compared with what is stored before it counts as settled.
            if !self.wanted.contains_key(&document) {
                self.news.push((document, Progress::Disturbed));
            }
        }
    }

    fn written(&mut self, name: String, outcome: Outcome) {
        self.writing -= 1;
        let (Some(error), Some(wanted)) = (self.known.record(&name, outcome), self.wanted.get_mut(&name)) else {
            // Another draft may have come meanwhile, so the next `advance` compares again.
            return self.queue.push_front(name);
        };
        tracing::warn!(kind = %K::kind(&()), name, %error, "write failed");
        wanted.failures += 1;
        let delay = tokio::time::sleep(jittered_backoff(wanted.failures, FIRST_RETRY_DELAY, MAX_RETRY_DELAY));
        self.news.push((name.clone(), Progress::Failed(error.to_string())));
        self.tasks.spawn(delay.map(|()| (name, Done::BackedOff)));
    }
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
