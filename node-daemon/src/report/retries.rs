//! The subjects that are not in force, and when each is tried again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::internal::{MOST_FAILURES, PlanFailure, Subject};
use postern_runtime::jittered_backoff;

const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(8);
const LONGEST_MESSAGE: usize = 1024;

#[derive(Default)]
pub struct Setbacks(BTreeMap<Subject, (Instant, PlanFailure)>);

impl Setbacks {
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

    pub fn failed(&mut self, subject: Subject, mut message: String, now: Instant) {
        let attempts = self.0.get(&subject).map_or(1, |(_, failure)| failure.attempts.saturating_add(1));
        let wait = jittered_backoff(attempts.unsigned_abs(), FIRST_WAIT, LONGEST_WAIT);
        tracing::warn!(plan = %subject, attempts, error = message, "not in force");
        message.truncate(message.floor_char_boundary(LONGEST_MESSAGE));
        // The API keeps whole seconds.
        let next_retry_time = Time(Timestamp::from_second((Timestamp::now() + wait).as_second()).unwrap_or_default());
        let failure = PlanFailure { plan: subject.to_string(), message, attempts, next_retry_time };
        self.0.insert(subject, (now + wait, failure));
    }

    /// As `failed`, but a failure that is known and not yet due for its retry is left as it is.
    pub fn still_fails(&mut self, subject: Subject, message: String, now: Instant) {
        if self.0.get(&subject).is_none_or(|(due, _)| *due <= now) {
            self.failed(subject, message, now);
        }
    }

    /// Makes the retry due at once.
    pub fn hasten(&mut self, subject: &Subject, now: Instant) {
        self.0.get_mut(subject).into_iter().for_each(|(due, _)| *due = now);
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
        let age = |subject: &Subject, plan: &str| version(plan).filter(|_| *subject != Subject::Cluster).unwrap_or(0);
        let unfiltered = Vec::from_iter(unfiltered.iter().map(|(subject, message)| {
            let (plan, never) = (subject.to_string(), Time(Timestamp::UNIX_EPOCH));
            (subject, PlanFailure { plan, message: message.clone(), attempts: 0, next_retry_time: never })
        }));
        let failures = self.0.iter().map(|(subject, (_, failure))| (subject, failure));
        let failures = failures.chain(unfiltered.iter().map(|(subject, failure)| (*subject, failure)));
        let mut all = Vec::from_iter(failures.map(|(subject, failure)| (age(subject, &failure.plan), failure)));
        all.sort_by_key(|(version, _)| *version);
        let first_left_out = all.get(MOST_FAILURES).map(|(version, _)| *version);
        (all.into_iter().take(MOST_FAILURES).map(|(_, failure)| failure.clone()).collect(), first_left_out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_list_keeps_the_oldest_plans_and_tells_where_it_stops() {
        let mut setbacks = Setbacks::default();
        for n in 1..=MOST_FAILURES + 5 {
            setbacks.failed(Subject::Tenant(n.to_string()), "no".into(), Instant::now());
        }
        setbacks.failed(Subject::Cluster, "no".into(), Instant::now());
        let (listed, first_left_out) =
            setbacks.listed(&BTreeMap::new(), |plan| plan.trim_start_matches("tenant.").parse().ok().or(Some(999)));
        assert_eq!((listed.len(), listed[0].plan.as_str()), (MOST_FAILURES, "cluster"));
        assert_eq!(first_left_out, Some(MOST_FAILURES as i64));
    }
}
