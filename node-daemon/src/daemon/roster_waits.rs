//! The tenants whose Plan is held back for a moment, until their Roster has come.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use postern_crds::internal::Subject;

/// A Roster is written together with its Plan, but comes by another watch. Without it the tenant's connections to its
/// own pods on other nodes would be cut.
const ROSTER_TIMEOUT: Duration = Duration::from_secs(2);

struct Wait {
    until: Instant,
    /// Older than every version of its Plan that has been held back.
    began_after: i64,
}

/// A Plan that waits is neither in force nor a failure, so the reported version must stay below it.
#[derive(Default)]
pub struct RosterWaits {
    waits: BTreeMap<Subject, Wait>,
    /// The newest version that the last round had seen.
    seen_version: i64,
}

impl RosterWaits {
    /// Begins or continues a wait, and returns false once it has timed out.
    pub fn hold(&mut self, tenant: &Subject, now: Instant) -> bool {
        let new = Wait { until: now + ROSTER_TIMEOUT, began_after: self.seen_version };
        let has_time = now < self.waits.entry(tenant.clone()).or_insert(new).until;
        if !has_time {
            self.release(tenant);
        }
        has_time
    }

    pub fn release(&mut self, tenant: &Subject) {
        self.waits.remove(tenant);
    }

    pub fn is_held(&self, subject: &Subject) -> bool {
        self.waits.contains_key(subject)
    }

    pub fn clear(&mut self) {
        self.waits.clear();
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.waits.values().map(|wait| wait.until).min()
    }

    pub fn timed_out(&self, now: Instant) -> impl Iterator<Item = Subject> {
        self.waits.iter().filter(move |(_, wait)| wait.until <= now).map(|(subject, _)| subject.clone())
    }

    /// Ends a round that has seen the Plans up to `version`. Returns the version up to which none is held back.
    pub fn end_round(&mut self, version: i64) -> i64 {
        self.seen_version = version;
        self.waits.values().map(|wait| wait.began_after).fold(version, i64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reported_version_stays_below_a_held_plan_until_its_wait_ends() {
        let (mut waits, start, tenant) = (RosterWaits::default(), Instant::now(), Subject::Tenant("acme".into()));
        assert_eq!(waits.end_round(10), 10);
        for (version, after) in [(11, Duration::ZERO), (15, ROSTER_TIMEOUT / 2)] {
            assert!(waits.hold(&tenant, start + after));
            assert_eq!(waits.end_round(version), 10);
        }
        assert!(!waits.hold(&tenant, start + ROSTER_TIMEOUT));
        assert_eq!(waits.end_round(15), 15);
    }
}
