//! Subjects that are compiled at a later time.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use postern_crds::internal::Subject;
use tokio::time::{Instant, sleep, sleep_until};

/// A subject that takes longer to compile is then throttled for some multiple of that time. So a large tenant that keeps
/// changing gets a share of the operator, and of each daemon, and not all.
const SLOW_COMPILATION: Duration = Duration::from_millis(15);
const THROTTLE_FACTOR: u32 = 10;
const MAX_THROTTLE: Duration = Duration::from_millis(500);
/// Expiries go by the wall clock, which can be set, so it is read at least this often.
const MAX_SLEEP: SignedDuration = SignedDuration::from_mins(1);

#[derive(Default)]
pub struct Schedule {
    /// When time alone makes a subject stale, as an expiry does.
    timers: BTreeSet<(Timestamp, Subject)>,
    /// Subjects that were slow to compile, and until when they give way to the others.
    throttled: BTreeMap<Subject, Instant>,
}

impl Schedule {
    pub fn set_timer(&mut self, time: Timestamp, subject: Subject) {
        self.timers.insert((time, subject));
    }

    pub fn end_throttles(&mut self, now: Instant) {
        self.throttled.retain(|_, until| *until > now);
    }

    pub fn is_throttled(&self, subject: &Subject) -> bool {
        self.throttled.contains_key(subject)
    }

    pub fn throttle_if_slow(&mut self, subject: Subject, took: Duration, now: Instant) {
        if took > SLOW_COMPILATION {
            self.throttled.insert(subject, now + MAX_THROTTLE.min(took * THROTTLE_FACTOR));
        }
    }

    /// Waits until a throttle ends or a timer fires, and returns the subjects whose timers have. It can be cancelled
    /// without loss.
    pub async fn due(&mut self) -> Vec<Subject> {
        let throttle = self.throttled.values().min().copied();
        let timer = self.timers.first().map(|(time, _)| Timestamp::now().duration_until(*time).min(MAX_SLEEP));
        tokio::select! {
            () = sleep_until(throttle.unwrap_or_else(Instant::now)), if throttle.is_some() => Vec::new(),
            () = sleep(timer.and_then(|wait| wait.try_into().ok()).unwrap_or_default()), if timer.is_some() => {
                self.take_fired(Timestamp::now())
            }
            else => pending().await,
        }
    }

    fn take_fired(&mut self, now: Timestamp) -> Vec<Subject> {
        let mut fired = Vec::new();
        while self.timers.first().is_some_and(|(time, _)| *time <= now) {
            fired.extend(self.timers.pop_first().map(|(_, subject)| subject));
        }
        fired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_subject_is_throttled_and_never_for_long() {
        let (mut schedule, start) = (Schedule::default(), Instant::now());
        let subjects = [("quick", 15), ("slow", 20), ("huge", 5000)].map(|(name, milliseconds)| {
            schedule.throttle_if_slow(Subject::policy(name), Duration::from_millis(milliseconds), start);
            Subject::policy(name)
        });
        for (after, throttled) in [(199, [false, true, true]), (200, [false, false, true]), (500, [false; 3])] {
            schedule.end_throttles(start + Duration::from_millis(after));
            assert_eq!(subjects.each_ref().map(|subject| schedule.is_throttled(subject)), throttled, "{after} ms");
        }
    }
}
