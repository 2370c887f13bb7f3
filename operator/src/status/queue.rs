//! In which order, and how fast, statuses are written.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use postern_compiler::{AnyStatus, ObjectId};
use postern_crds::status::Reason;
use tokio::time::Instant;

use crate::write_limiter::MAX_CONCURRENT_WRITES;

/// Writes that no user's change caused come one each `PACE`, and may get ahead of that by this many.
const BURST: u32 = 100;
const PACE: Duration = Duration::from_millis(20);
/// Within a burst. The API server is then busy with about one of them at a time, and has room for a user's change.
const GAP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// Someone is waiting for it.
    Now,
    /// It will probably be overtaken, and then need not be written.
    After(Duration),
    /// Paced: a `Ready=True` that no longer holds.
    Retraction,
    /// Paced, behind the retractions.
    Background,
}

impl Priority {
    /// `awaited`: the object has been changed, and has not been Ready since.
    pub fn of(stored: &AnyStatus, new: &AnyStatus, awaited: bool) -> Self {
        let asked = |status: &AnyStatus| (status.common.observed_generation, status.common.last_handled_retry.clone());
        match (stored.reason(), new.reason()) {
            (None, Some(Reason::Progressing)) => Self::After(Duration::from_millis(250)),
            // Until then the stored conditions speak of an older generation, and say so.
            (_, Some(Reason::Progressing)) if asked(stored).0 != asked(new).0 => {
                Self::After(Duration::from_millis(100))
            }
            _ if asked(stored) != asked(new) => Self::Now,
            (Some(Reason::Progressing), Some(Reason::Progressing)) => Self::After(Duration::from_secs(2)),
            (Some(Reason::Progressing), _) => Self::Now,
            (_, Some(Reason::Applied)) if awaited => Self::Now,
            (Some(Reason::Applied), Some(reason)) if reason != Reason::Applied => Self::Retraction,
            _ => Self::Background,
        }
    }
}

/// A place in line: the line of its priority, and since or from when the object is due.
type Place = (usize, Instant);
const UNPACED: usize = 0;

/// The objects whose status has to be written, each at most once. What a user waits for goes at once. All else is rate
/// limited, so that a node that comes or goes does not rewrite every object in one burst.
pub struct StatusQueue {
    paced: bool,
    places: BTreeMap<ObjectId, Place>,
    lines: [BTreeSet<(Instant, ObjectId)>; 3],
    /// When the paced writes so far would have been done at the steady pace.
    paced_until: Instant,
    next_paced: Instant,
}

impl StatusQueue {
    pub fn new(now: Instant) -> Self {
        Self { paced: true, places: BTreeMap::new(), lines: Default::default(), paced_until: now, next_paced: now }
    }

    pub fn stop_pacing(&mut self) {
        self.paced = false;
    }

    /// An object that is in the same line already keeps the better of the two places.
    pub fn push(&mut self, id: ObjectId, priority: Priority, now: Instant) {
        let place = match priority {
            Priority::Now => (UNPACED, now),
            Priority::After(wait) => (UNPACED, now + wait),
            Priority::Retraction => (1, now),
            Priority::Background => (2, now),
        };
        if !self.places.get(&id).is_some_and(|held| held.0 == place.0 && held.1 <= place.1) {
            self.remove(&id);
            self.lines[place.0].insert((place.1, id.clone()));
            self.places.insert(id, place);
        }
    }

    pub fn remove(&mut self, id: &ObjectId) {
        if let Some((line, due)) = self.places.remove(id) {
            self.lines[line].remove(&(due, id.clone()));
        }
    }

    /// Objects of the `busy` namespaces keep their places and are passed over.
    pub fn pop(&mut self, now: Instant, busy: &[&str]) -> Option<ObjectId> {
        let (line, due, id) = self.heads(busy).find(|(_, due, _)| *due <= now)?;
        let id = id.clone();
        if line != UNPACED && self.paced {
            self.paced_until = self.paced_until.max(now) + PACE;
            // A slow turn of the leader's loop is made up for.
            let in_time = now - (now - due).min(GAP * MAX_CONCURRENT_WRITES as u32);
            let within_the_burst = self.paced_until.checked_sub(PACE * (BURST - 1));
            self.next_paced = within_the_burst.unwrap_or(now).max(in_time + GAP);
        }
        self.remove(&id);
        Some(id)
    }

    pub fn next_due(&self, busy: &[&str]) -> Option<Instant> {
        self.heads(busy).map(|(_, due, _)| due).min()
    }

    /// The first object of each line, with the time from which it may go.
    fn heads(&self, busy: &[&str]) -> impl Iterator<Item = (usize, Instant, &ObjectId)> {
        self.lines.iter().enumerate().filter_map(move |(line, waiting)| {
            let (due, id) = waiting.iter().find(|(_, id)| !busy.contains(&id.key.namespace.as_str()))?;
            Some((line, if line == UNPACED { *due } else { self.next_paced.max(*due) }, id))
        })
    }
}

#[cfg(test)]
mod tests {
    use postern_compiler::Kind;
    use postern_runtime::Key;

    use super::*;

    fn id(name: impl ToString) -> ObjectId {
        ObjectId { kind: Kind::Tenant, key: Key::global(&name.to_string()) }
    }

    #[test]
    fn a_busy_namespace_is_passed_over_and_keeps_its_place() {
        let (now, of) = (Instant::now(), |namespace| ObjectId { kind: Kind::Peer, key: Key::new(namespace, "x") });
        let mut queue = StatusQueue::new(now);
        for namespace in ["busy", "other"] {
            queue.push(of(namespace), Priority::Now, now);
        }
        assert_eq!([queue.pop(now, &["busy"]), queue.pop(now, &["busy"])], [Some(of("other")), None]);
        assert_eq!(queue.pop(now, &[]), Some(of("busy")));
    }

    #[test]
    fn slow_turns_do_not_lower_the_pace() {
        for turn in [1, 10, 100, 125, 250] {
            let start = Instant::now();
            let mut queue = StatusQueue::new(start);
            for n in 0..2000 {
                queue.push(id(n), Priority::Retraction, start);
            }
            let turns = (0..20_000).step_by(turn).map(|it| start + Duration::from_millis(it));
            let written = Vec::from_iter(turns.map(|now| std::iter::from_fn(|| queue.pop(now, &[])).count()));
            let sum: usize = written.iter().sum();
            assert!(written[0] == 1 && (1000..=1000 + BURST as usize).contains(&sum), "{sum} in 20 s, at {turn} ms");
        }
    }

    #[test]
    fn a_flood_of_background_writes_is_paced_and_delays_nobody_who_waits() {
        let mut now = Instant::now();
        let (mut queue, mut gaps) = (StatusQueue::new(now), Vec::new());
        for n in 0..1000 {
            queue.push(id(n), Priority::Background, now);
        }
        for _ in 0..500 {
            assert!(queue.pop(now, &[]).is_some() && queue.pop(now, &[]).is_none());
            gaps.push(queue.next_due(&[]).unwrap() - now);
            now = queue.next_due(&[]).unwrap();
        }
        assert_eq!((gaps[0], gaps[499], gaps.iter().sum()), (GAP, PACE, PACE * (501 - BURST)));
        let early = now - GAP;
        queue.push(id("lie"), Priority::Retraction, early);
        queue.push(id("awaited"), Priority::Now, early);
        assert_eq!([queue.pop(early, &[]), queue.pop(early, &[])], [Some(id("awaited")), None]);
        assert_eq!([queue.pop(now, &[]), queue.pop(now, &[])], [Some(id("lie")), None]);
    }
}
