//! From the nodes' reports to each object's status.

mod conditions;
mod fleet;
mod lanes;
mod review;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use kube::Client;
use postern_crds::internal::Subject;
use postern_crds::status::Reason;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::conditions::{Assessment, Rollout};
pub use self::fleet::{Fleet, Health};
use self::lanes::{Lane, Lanes};
use self::review::Review;
use self::write::{Update, Writer};
use crate::compile::Source;
use crate::inputs::Inputs;
use crate::metrics::Metrics;
use crate::objects::{AnyStatus, Header, ObjectId, is_outdated};
use crate::turns::{CONCURRENT_WRITES, TENANTS_SHARE};

/// A slice of a review is followed by a rest this many times as long. It still outruns the writes that it leads to.
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_millis(20);

struct Tracked {
    subject: Subject,
    source: Source,
    rollout: Rollout,
    /// Our last write and the version that it made, until the watch has caught up.
    written: Option<(i64, AnyStatus)>,
    /// Whether a fault was announced, and the recovery is still to be.
    troubled: bool,
    /// Whether it has a new generation, at which it has not been Ready yet.
    awaited: bool,
}

impl Tracked {
    fn stored<'a>(&'a self, header: &'a Header) -> (i64, &'a AnyStatus) {
        let written = self.written.as_ref().filter(|(version, _)| *version > header.version);
        written.map_or((header.version, &header.status), |(version, status)| (*version, status))
    }
}

/// Keeps every object's status true, and writes it only when it changed.
pub struct Statuses {
    writer: Writer,
    fleet: Fleet,
    objects: BTreeMap<ObjectId, Tracked>,
    by_subject: BTreeMap<Subject, Vec<ObjectId>>,
    /// Objects that some node's report has yet to reach.
    rolling: BTreeSet<ObjectId>,
    stale: BTreeSet<ObjectId>,
    review: Review,
    next_slice: Instant,
    lanes: Lanes,
    writing: BTreeSet<ObjectId>,
    writes: JoinSet<(Update, kube::Result<i64>)>,
}

impl Statuses {
    pub fn new(client: &Client, identity: &str, metrics: &Metrics) -> Self {
        Self {
            writer: Writer { client: client.clone(), identity: identity.to_owned(), metrics: metrics.clone() },
            fleet: Fleet::default(),
            objects: BTreeMap::new(),
            by_subject: BTreeMap::new(),
            rolling: BTreeSet::new(),
            stale: BTreeSet::new(),
            review: Review::default(),
            next_slice: Instant::now(),
            lanes: Lanes::new(Instant::now()),
            writing: BTreeSet::new(),
            writes: JoinSet::new(),
        }
    }

    /// For when every object must be written, and soon.
    pub fn unpaced(mut self) -> Self {
        self.lanes.paced = false;
        self
    }

    pub fn is_idle(&self) -> bool {
        self.writing.is_empty() && self.lanes.next_due(&[]).is_none() && self.review.is_done()
    }

    /// Replaces a subject's objects. One that is as it was keeps its progress, so that a change of one rule leaves
    /// the status of its siblings alone.
    pub fn compiled(&mut self, subject: &Subject, sources: Vec<Source>) {
        let before = self.by_subject.remove(subject).unwrap_or_default();
        let mut before: BTreeMap<ObjectId, Tracked> =
            before.iter().filter_map(|id| self.objects.remove_entry(id)).collect();
        for source in sources {
            let id = source.id.clone();
            let tracked = match before.remove(&id).filter(|old| old.source.request.uid == source.request.uid) {
                Some(mut old) => {
                    if (old.source.request.generation, &old.source.context)
                        != (source.request.generation, &source.context)
                    {
                        old.rollout.since = None;
                    }
                    old.rollout.latest = None;
                    Tracked { source, ..old }
                }
                None => Tracked {
                    subject: subject.clone(),
                    source,
                    rollout: Rollout::default(),
                    written: None,
                    troubled: false,
                    awaited: false,
                },
            };
            self.by_subject.entry(subject.clone()).or_default().push(id.clone());
            self.stale.insert(id.clone());
            self.objects.insert(id, tracked);
        }
    }

    /// The subject's Plan is stored as it was last compiled.
    pub fn published(&mut self, subject: &Subject, version: Option<i64>) {
        self.update_rollouts(subject, |rollout| {
            *rollout = Rollout { since: rollout.since.or(version), latest: version, error: None };
        });
    }

    pub fn publishing_failed(&mut self, subject: &Subject, error: &str) {
        self.update_rollouts(subject, |rollout| rollout.error = Some(error.to_owned()));
    }

    /// The subject's Plan is no longer known to hold its objects.
    pub fn disturbed(&mut self, subject: &Subject) {
        self.update_rollouts(subject, |rollout| *rollout = Rollout::default());
    }

    fn update_rollouts(&mut self, subject: &Subject, update: impl Fn(&mut Rollout)) {
        for id in self.by_subject.get(subject).into_iter().flatten() {
            if let Some(tracked) = self.objects.get_mut(id) {
                update(&mut tracked.rollout);
                self.stale.insert(id.clone());
            }
        }
    }

    /// A Plan is being written.
    pub fn give_way(&mut self) {
        self.lanes.give_way(Instant::now());
    }

    pub fn set_fleet(&mut self, fleet: Fleet) {
        self.review.everything |= !fleet.only_advanced_from(&self.fleet);
        self.stale.append(&mut self.rolling);
        self.fleet = fleet;
    }

    /// Looks at the objects that may have changed, and starts the writes that are due.
    pub fn advance(&mut self, inputs: &Inputs, mut changed: BTreeSet<ObjectId>) {
        let now = Instant::now();
        changed.append(&mut self.stale);
        self.review.at_once(changed).into_iter().for_each(|id| self.queue(id, inputs, now));
        if !self.review.is_done() && self.next_slice <= now {
            let started = Instant::now();
            self.review.slice(self.objects.keys()).into_iter().for_each(|id| self.queue(id, inputs, now));
            self.next_slice = Instant::now() + LONGEST_REST.min(started.elapsed() * REST_FACTOR);
        }
        while self.writing.len() < CONCURRENT_WRITES
            && let Some(id) = self.lanes.pop(now, &busy(&self.writing))
        {
            if let Some((_, update)) = self.update_for(&id, inputs) {
                self.writing.insert(id);
                self.writes.spawn(self.writer.clone().write(update));
            }
        }
    }

    fn queue(&mut self, id: ObjectId, inputs: &Inputs, now: Instant) {
        match self.update_for(&id, inputs) {
            Some((lane, _)) => self.lanes.push(id, lane, now),
            None => self.lanes.remove(&id),
        }
    }

    /// Waits until `advance` has more to do. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        let due = self.lanes.next_due(&busy(&self.writing)).filter(|_| self.writing.len() < CONCURRENT_WRITES);
        tokio::select! {
            Some(Ok((update, result))) = self.writes.join_next() => self.written(update, result),
            () = tokio::time::sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            () = tokio::time::sleep_until(self.next_slice), if !self.review.is_done() => {}
            else => std::future::pending().await,
        }
    }

    fn written(&mut self, update: Update, result: kube::Result<i64>) {
        self.writing.remove(&update.id);
        let Some(tracked) = self.objects.get_mut(&update.id) else { return };
        match result {
            Ok(version) => {
                tracked.troubled = update.reason.is_fault() || (tracked.troubled && update.reason != Reason::Applied);
                tracked.written = Some((version, update.status));
                self.stale.insert(update.id);
            }
            Err(error) => {
                let outdated = is_outdated(&error);
                if !outdated {
                    tracing::warn!(object = %update.id.key, %error, "writing the status failed");
                }
                let wait = Duration::from_millis(if outdated { 50 } else { 1000 });
                self.lanes.push(update.id, Lane::After(wait), Instant::now());
            }
        }
    }

    /// The write that the object needs now, if any, and how pressing it is.
    fn update_for(&mut self, id: &ObjectId, inputs: &Inputs) -> Option<(Lane, Update)> {
        self.rolling.remove(id);
        let header = inputs.caches.header(id).filter(|_| !self.writing.contains(id))?;
        let tracked = self.objects.get_mut(id).filter(|tracked| tracked.source.request == header.request)?;
        tracked.written.take_if(|(version, _)| *version <= header.version);
        let (_, stored) = tracked.stored(header);
        let is_new = stored.common.observed_generation != Some(header.request.generation);
        tracked.awaited = is_new || (tracked.awaited && stored.reason() != Some("Applied"));
        let (version, stored) = tracked.stored(header);
        let assessment = Assessment::new(&tracked.source, &tracked.subject, &tracked.rollout, &self.fleet);
        if assessment.is_rolling() {
            self.rolling.insert(id.clone());
        }
        let reason = assessment.reason;
        let status = assessment.into_status(stored, Timestamp::now());
        (status != *stored).then(|| {
            let was_faulty = tracked.troubled || !matches!(stored.reason(), None | Some("Applied" | "Progressing"));
            let announce =
                stored.reason() != status.reason() && (reason.is_fault() || (reason == Reason::Applied && was_faulty));
            let lane = Lane::of(stored, &status, tracked.awaited);
            (lane, Update { id: id.clone(), uid: header.request.uid.clone(), version, status, reason, announce })
        })
    }
}

/// The tenants that have their share of the writes under way.
fn busy(writing: &BTreeSet<ObjectId>) -> Vec<&str> {
    let mut namespaces = Vec::from_iter(writing.iter().map(|id| id.key.namespace.as_str()).filter(|it| !it.is_empty()));
    namespaces.sort_unstable();
    namespaces.chunk_by(PartialEq::eq).filter(|same| same.len() >= TENANTS_SHARE).map(|same| same[0]).collect()
}
