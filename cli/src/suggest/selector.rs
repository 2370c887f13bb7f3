//! The labels by which a rule selects a workload.

use std::collections::BTreeMap;

/// Labels that a selector must have. With none it is for the whole tenant.
pub type MatchLabels = BTreeMap<String, String>;

/// The usual ways to name an application. The first key of a list decides whether that list is used.
const CONVENTIONS: [&[&str]; 3] = [
    &["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component"],
    &["app", "component"],
    &["k8s-app"],
];
/// A label with one of these words in its key changes with a rollout, a release, a run or a replica.
const CHANGING: [&str; 15] = [
    "hash",
    "uid",
    "id",
    "version",
    "revision",
    "generation",
    "chart",
    "index",
    "job",
    "pod",
    "commit",
    "sha",
    "build",
    "timestamp",
    "topology",
];
const JOB_NAME: &str = "batch.kubernetes.io/job-name";

/// Those of a pod's labels that the workload's next pod will have too.
pub fn stable_labels(workload: &str, labels: &BTreeMap<String, String>) -> MatchLabels {
    let those = |keep: &dyn Fn(&str) -> bool| {
        MatchLabels::from_iter(labels.iter().filter(|(key, _)| keep(key)).map(|(key, it)| (key.clone(), it.clone())))
    };
    if let Some(keys) = CONVENTIONS.into_iter().find(|keys| labels.contains_key(keys[0])) {
        return those(&|key| keys.contains(&key));
    }
    let stable = those(&|key| !key.split(['-', '_', '.', '/']).any(|word| CHANGING.contains(&word)));
    // A Job that is applied again has the same name, and a CronJob's next one has not.
    if stable.is_empty() && workload.starts_with("Job/") { those(&|key| key == JOB_NAME) } else { stable }
}
