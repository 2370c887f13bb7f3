//! From the nodes' reports to each object's status.

mod conditions;
mod fleet;
mod queue;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::Duration;

use jiff::Timestamp;
use kube::Client;
use postern_compiler::{AnyStatus, Caches, CompiledObject, ObjectHeader, ObjectId};
use postern_crds::internal::Subject;
use postern_crds::status::Reason;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::conditions::{Assessment, Rollout};
pub use self::fleet::{Fleet, Health};
use self::queue::{Priority, StatusQueue};
use self::write::{Update, Writer};
use crate::backlog::Backlog;
use crate::errors::is_outdated;
use crate::metrics::Metrics;
use crate::write_limiter::{MAX_CONCURRENT_WRITES, MAX_WRITES_PER_TENANT};

/// How many changed objects of one kind and one tenant are looked at in the turn in which they changed.
const MAX_AT_ONCE: usize = 20;
/// How many objects of the backlog are looked at in one turn.
const BACKLOG_SLICE: usize = 100;

struct Tracked {
    subject: Subject,
    compiled: CompiledObject,
    rollout: Rollout,
    /// Our last write and the version that it made, until the watch has caught up.
    written: Option<(i64, AnyStatus)>,
    /// Whether a fault was announced, and the recovery is still to be.
    owes_recovery_event: bool,
    /// Whether it has a new generation, at which it has not been Ready yet.
    is_awaited: bool,
}

impl Tracked {
    fn stored<'a>(&'a self, header: &'a ObjectHeader) -> (i64, &'a AnyStatus) {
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
    backlog: Backlog<ObjectId>,
    /// Whether the backlog's next pass must cover every object.
    needs_full_pass: bool,
    queue: StatusQueue,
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
            backlog: Backlog::new(BACKLOG_SLICE),
            needs_full_pass: false,
            queue: StatusQueue::new(Instant::now()),
            writing: BTreeSet::new(),
            writes: JoinSet::new(),
        }
    }

    /// For when every object must be written, and soon.
    pub fn unpaced(mut self) -> Self {
        self.queue.stop_pacing();
        self
    }

    pub fn is_idle(&self) -> bool {
        self.writing.is_empty()
            && self.queue.next_due(&[]).is_none()
            && self.backlog.is_empty()
            && !self.needs_full_pass
    }

    /// Replaces a subject's objects. One that is as it was keeps its progress, so that a change of one rule leaves
    /// the status of its siblings alone.
    pub fn compiled(&mut self, subject: &Subject, objects: Vec<CompiledObject>) {
        let before = self.by_subject.remove(subject).unwrap_or_default();
        let mut before: BTreeMap<ObjectId, Tracked> =
            before.iter().filter_map(|id| self.objects.remove_entry(id)).collect();
        for compiled in objects {
            let id = compiled.id.clone();
            let tracked = match before.remove(&id).filter(|old| old.compiled.revision.uid == compiled.revision.uid) {
                Some(mut old) => {
                    if old.compiled.revision.generation != compiled.revision.generation
                        || old.compiled.contribution != compiled.contribution
                    {
                        old.rollout.since = None;
                    }
                    old.rollout.latest = None;
                    Tracked { compiled, ..old }
                }
                None => Tracked {
                    subject: subject.clone(),
                    compiled,
                    rollout: Rollout::default(),
                    written: None,
                    owes_recovery_event: false,
                    is_awaited: false,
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

    pub fn set_fleet(&mut self, fleet: Fleet) {
        self.needs_full_pass |= !fleet.only_advanced_from(&self.fleet);
        self.stale.append(&mut self.rolling);
        self.fleet = fleet;
    }

    /// Looks at the objects that may have changed, and starts the writes that are due.
    pub fn advance(&mut self, caches: &Caches, mut changed: BTreeSet<ObjectId>) {
        let now = Instant::now();
        changed.append(&mut self.stale);
        let (at_once, later) = split_off_bulk(changed);
        self.backlog.extend(later);
        let slice = self.backlog.take_slice(now);
        for id in at_once.into_iter().chain(slice) {
            self.enqueue(id, caches, now);
        }
        if self.backlog.is_between_passes() && take(&mut self.needs_full_pass) {
            self.backlog.start_pass(self.objects.keys().cloned());
        }
        while self.writing.len() < MAX_CONCURRENT_WRITES
            && let Some(id) = self.queue.pop(now, &busy(&self.writing))
        {
            if let Some((_, update)) = self.update_for(&id, caches) {
                self.writing.insert(id);
                self.writes.spawn(self.writer.clone().write(update));
            }
        }
    }

    fn enqueue(&mut self, id: ObjectId, caches: &Caches, now: Instant) {
        match self.update_for(&id, caches) {
            Some((priority, _)) => self.queue.push(id, priority, now),
            None => self.queue.remove(&id),
        }
    }

    /// Waits until `advance` has more to do. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        let has_room = self.writing.len() < MAX_CONCURRENT_WRITES;
        let due = if has_room { self.queue.next_due(&busy(&self.writing)) } else { None };
        tokio::select! {
            Some(Ok((update, result))) = self.writes.join_next() => self.written(update, result),
            () = tokio::time::sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            () = self.backlog.ready() => {}
        }
    }

    fn written(&mut self, update: Update, result: kube::Result<i64>) {
        self.writing.remove(&update.id);
        let Some(tracked) = self.objects.get_mut(&update.id) else { return };
        match result {
            Ok(version) => {
                tracked.owes_recovery_event =
                    update.reason.is_fault() || (tracked.owes_recovery_event && update.reason != Reason::Applied);
                tracked.written = Some((version, update.status));
                self.stale.insert(update.id);
            }
            Err(error) => {
                let outdated = is_outdated(&error);
                if !outdated {
                    tracing::warn!(object = %update.id.key, %error, "writing the status failed");
                }
                let wait = Duration::from_millis(if outdated { 50 } else { 1000 });
                self.queue.push(update.id, Priority::After(wait), Instant::now());
            }
        }
    }

    /// The write that the object needs now, if any, and how pressing it is.
    fn update_for(&mut self, id: &ObjectId, caches: &Caches) -> Option<(Priority, Update)> {
        self.rolling.remove(id);
        if self.writing.contains(id) {
            return None;
        }
        let header = caches.header(id)?;
        let tracked = self.objects.get_mut(id).filter(|tracked| tracked.compiled.revision == header.revision)?;
        tracked.written.take_if(|(version, _)| *version <= header.version);
        let (_, stored) = tracked.stored(header);
        let is_new = stored.common.observed_generation != Some(header.revision.generation);
        tracked.is_awaited = is_new || (tracked.is_awaited && stored.reason() != Some(Reason::Applied));
        let (version, stored) = tracked.stored(header);
        let assessment = Assessment::new(&tracked.compiled, &tracked.subject, &tracked.rollout, &self.fleet);
        if assessment.is_rolling() {
            self.rolling.insert(id.clone());
        }
        let reason = assessment.reason;
        let status = assessment.into_status(stored, Timestamp::now());
        if status == *stored {
            return None;
        }
        let was_faulty = tracked.owes_recovery_event || stored.reason().is_some_and(Reason::is_fault);
        let announce =
            stored.reason() != status.reason() && (reason.is_fault() || (reason == Reason::Applied && was_faulty));
        let priority = Priority::of(stored, &status, tracked.is_awaited);
        Some((priority, Update { id: id.clone(), uid: header.revision.uid.clone(), version, status, reason, announce }))
    }
}

/// The tenants that have their share of the writes under way.
fn busy(writing: &BTreeSet<ObjectId>) -> Vec<&str> {
    let mut namespaces = Vec::from_iter(writing.iter().map(|id| id.key.namespace.as_str()).filter(|it| !it.is_empty()));
    namespaces.sort_unstable();
    namespaces.chunk_by(PartialEq::eq).filter(|same| same.len() >= MAX_WRITES_PER_TENANT).map(|same| same[0]).collect()
}

/// The objects to look at now, and those that can wait because many of their kind and tenant come before them.
fn split_off_bulk(changed: BTreeSet<ObjectId>) -> (Vec<ObjectId>, Vec<ObjectId>) {
    let (mut at_once, mut later, mut alike) = (Vec::<ObjectId>::new(), Vec::new(), 0);
    for id in changed {
        let is_alike = |last: &ObjectId| (last.kind, &last.key.namespace) == (id.kind, &id.key.namespace);
        alike = if at_once.last().is_some_and(is_alike) { alike + 1 } else { 0 };
        if alike < MAX_AT_ONCE {
            at_once.push(id);
        } else {
            later.push(id);
        }
    }
    (at_once, later)
}

#[cfg(test)]
mod tests {
    use postern_compiler::Kind;
    use postern_runtime::Key;

    use super::*;

    #[test]
    fn a_small_tenant_is_looked_at_before_the_bulk_of_a_large_one() {
        let of = |namespace: &str, n: usize| ObjectId { kind: Kind::Peer, key: Key::new(namespace, &n.to_string()) };
        let (at_once, later) = split_off_bulk((0..1000).map(|n| of("large", n)).chain([of("small", 0)]).collect());
        assert!(at_once.contains(&of("small", 0)));
        assert_eq!((at_once.len(), later.len()), (1 + MAX_AT_ONCE, 1000 - MAX_AT_ONCE));
    }
}
