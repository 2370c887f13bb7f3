//! The subjects that are not in force, and when each is tried again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::internal::{MAX_FAILURES, PlanFailure, Subject};
use postern_runtime::jittered_backoff;

use super::Failure;

const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(8);
const MAX_MESSAGE_BYTES: usize = 1024;

/// Each failed subject with the time of its retry. The delay doubles with each failure in a row, up to a limit.
#[derive(Default)]
pub struct RetryQueue(BTreeMap<Subject, (Instant, PlanFailure)>);

impl RetryQueue {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn has(&self, subject: &Subject) -> bool {
        self.0.contains_key(subject)
    }

    pub fn has_feature(&self) -> bool {
        self.0.keys().any(|subject| matches!(subject, Subject::Feature(_)))
    }

    /// While all fails, nothing else can be retried.
    pub fn keep_only_the_clusters(&mut self) {
        self.0.retain(|subject, _| *subject == Subject::Cluster);
    }

    pub fn succeeded(&mut self, subject: &Subject) {
        if self.0.remove(subject).is_some() {
            tracing::info!(plan = %subject, "in force again");
        }
    }

    pub fn failed(&mut self, subject: Subject, failure: Failure, now: Instant) {
        let mut message = failure.to_string();
        let attempts = self.0.get(&subject).map_or(1, |(_, failure)| failure.attempts.saturating_add(1));
        let wait = jittered_backoff(attempts.unsigned_abs(), FIRST_RETRY_DELAY, MAX_RETRY_DELAY);
        tracing::warn!(plan = %subject, attempts, error = message, "not in force");
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        // The API keeps whole seconds.
        let next_retry_time = Time(Timestamp::from_second((Timestamp::now() + wait).as_second()).unwrap_or_default());
        let failure = PlanFailure { plan: subject.to_string(), message, attempts, next_retry_time };
        self.0.insert(subject, (now + wait, failure));
    }

    /// As `failed`, but a failure that is known and not yet due for its retry is left as it is.
    pub fn still_fails(&mut self, subject: Subject, failure: Failure, now: Instant) {
        if self.0.get(&subject).is_none_or(|(due, _)| *due <= now) {
            self.failed(subject, failure, now);
        }
    }

    /// Makes the retry due at once.
    pub fn retry_now(&mut self, subject: &Subject, now: Instant) {
        if let Some((due, _)) = self.0.get_mut(subject) {
            *due = now;
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.0.values().map(|(due, _)| *due).min()
    }

    pub fn due(&self, now: Instant) -> impl Iterator<Item = Subject> {
        self.0.iter().filter(move |(_, (due, _))| *due <= now).map(|(subject, _)| subject.clone())
    }

    /// The failures that fit into a report, and the version of the first Plan that does not. `unfiltered` are the Plans
    /// that a pod gets around, which are failures that are never tried again.
    pub fn listed(
        &self,
        unfiltered: &BTreeMap<Subject, String>,
        version: impl Fn(&str) -> Option<i64>,
    ) -> (Vec<PlanFailure>, Option<i64>) {
        // A failure of the cluster's Plan is one of all, so it is never left out.
        let age =
            |subject: &Subject, plan: &str| if *subject == Subject::Cluster { 0 } else { version(plan).unwrap_or(0) };
        let unfiltered = Vec::from_iter(unfiltered.iter().map(|(subject, message)| {
            let (plan, never) = (subject.to_string(), Time(Timestamp::UNIX_EPOCH));
            (subject, PlanFailure { plan, message: message.clone(), attempts: 0, next_retry_time: never })
        }));
        let failures = self.0.iter().map(|(subject, (_, failure))| (subject, failure));
        let failures = failures.chain(unfiltered.iter().map(|(subject, failure)| (*subject, failure)));
        let mut all = Vec::from_iter(failures.map(|(subject, failure)| (age(subject, &failure.plan), failure)));
        all.sort_by_key(|(version, _)| *version);
        let first_left_out = all.get(MAX_FAILURES).map(|(version, _)| *version);
        (all.into_iter().take(MAX_FAILURES).map(|(_, failure)| failure.clone()).collect(), first_left_out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_list_keeps_the_oldest_plans_and_tells_where_it_stops() {
        let mut retries = RetryQueue::default();
        for n in 1..=MAX_FAILURES + 5 {
            retries.failed(Subject::Tenant(n.to_string()), Failure::UnreadablePlan("no".into()), Instant::now());
        }
        retries.failed(Subject::Cluster, Failure::UnreadablePlan("no".into()), Instant::now());
        let (listed, first_left_out) =
            retries.listed(&BTreeMap::new(), |plan| plan.trim_start_matches("tenant.").parse().ok().or(Some(999)));
        assert_eq!((listed.len(), listed[0].plan.as_str()), (MAX_FAILURES, "cluster"));
        assert_eq!(first_left_out, Some(MAX_FAILURES as i64));
    }
}
