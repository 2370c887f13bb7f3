//! The workload that a pod belongs to, from the pod alone.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

/// A CronJob names each Job after the minute since 1970 that it is for.
const SCHEDULE_DIGITS: usize = 8;

/// `KIND/NAME`. A Deployment's ReplicaSets and a CronJob's Jobs come and go, so their owner is told from their names.
pub fn workload(pod: &Pod) -> String {
    let controller = pod.owner_references().iter().find(|owner| owner.controller == Some(true));
    // A static pod's owner is its Node.
    let Some(owner) = controller.filter(|owner| owner.kind != "Node") else { return format!("Pod/{}", pod.name_any()) };
    let is_a_time = |suffix: &str| suffix.len() == SCHEDULE_DIGITS && suffix.bytes().all(|it| it.is_ascii_digit());
    let hash = pod.labels().get("pod-template-hash").map(String::as_str);
    let (kind, name) = match (owner.kind.as_str(), owner.name.rsplit_once('-')) {
        ("ReplicaSet", Some((name, suffix))) if Some(suffix) == hash => ("Deployment", name),
        ("Job", Some((name, suffix))) if is_a_time(suffix) => ("CronJob", name),
        (kind, _) => (kind, owner.name.as_str()),
    };
    // Whoever makes a pod can write anything into its owner, and this text ends up on terminals and in YAML.
    let is_plain =
        |text: &str| text.len() <= 253 && text.chars().all(|c| c.is_ascii_alphanumeric() || "-.".contains(c));
    if is_plain(kind) && is_plain(name) { format!("{kind}/{name}") } else { format!("Pod/{}", pod.name_any()) }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_pod_belongs_to_what_outlasts_its_rollouts_and_runs() {
        for (kind, name, expected) in [
            ("ReplicaSet", "web-api-5d8f7", "Deployment/web-api"),
            ("ReplicaSet", "by-hand", "ReplicaSet/by-hand"),
            ("Job", "backup-29950560", "CronJob/backup"),
            ("Job", "migrate-2", "Job/migrate-2"),
            ("Node", "web-1", "Pod/own"),
            ("Job", "x\nspec: {}", "Pod/own"),
        ] {
            let owner = json!({"apiVersion": "v1", "kind": kind, "name": name, "uid": "1", "controller": true});
            let metadata = json!({"name": "own", "labels": {"pod-template-hash": "5d8f7"}, "ownerReferences": [owner]});
            assert_eq!(workload(&from_value(json!({"metadata": metadata})).unwrap()), expected);
        }
    }
}
