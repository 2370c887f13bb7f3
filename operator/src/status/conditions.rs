//! The one place where conditions are derived.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use postern_compiler::{AnyStatus, CompiledObject};
use postern_crds::internal::{Feature, Subject};
use postern_crds::status::{ACTIVE, Activity, NodeCounts, NodeFailure, READY, RECONCILING, Reason, STALLED, Status};

use super::fleet::{FaultyPath, Fleet, FleetNode, Health};

const MAX_LISTED_NODES: usize = 5;

/// How far an object has got on its way into a Plan.
#[derive(Clone, Debug, Default)]
pub struct Rollout {
    /// The first version of the Plan that holds the object as it is now.
    pub since: Option<i64>,
    /// The Plan's version, unless a newer one is waiting to be written.
    pub latest: Option<i64>,
    /// Why the last write of the Plan failed.
    pub error: Option<String>,
}

/// What the nodes say about one object.
#[derive(Default)]
struct Tally<'a> {
    counts: NodeCounts,
    failures: Vec<NodeFailure>,
    not_enforcing: Option<(&'a str, &'a str)>,
    silent: Vec<&'a str>,
    broken_path: Option<&'a str>,
    behind: usize,
}

impl<'a> Tally<'a> {
    fn new(compiled: &CompiledObject, subject: &Subject, rollout: &Rollout, fleet: &'a Fleet) -> Self {
        let subjects = compiled.needs.iter().copied().map(Subject::Feature).chain([subject.clone(), Subject::Cluster]);
        let plans = Vec::from_iter(subjects.map(|subject| subject.to_string()));
        let gateways_only = compiled.needs.contains(&Feature::Gateway);
        let mut tally = Self::default();
        for FleetNode { name: node, role, health, faults, .. } in
            fleet.0.iter().filter(|node| node.gateway || !gateways_only)
        {
            tally.counts.desired += 1;
            let report = match health {
                Health::Reporting(report) => report,
                Health::Unreachable => {
                    tally.counts.unreachable += 1;
                    continue;
                }
                Health::Silent => {
                    tally.silent.push(node);
                    continue;
                }
            };
            // A failure that the report had no room for may concern the Plan's newest version.
            let needed = if report.more_failures { rollout.latest } else { rollout.since };
            let has_applied = !report.retired && needed.is_some_and(|needed| report.applied_through >= needed);
            let failures = || report.failures.iter().filter(|failure| plans.contains(&failure.plan));
            let unfiltered = failures().find(|it| it.is_unfiltered_pod() && compiled.needs.contains(&Feature::Pods));
            let gap = compiled.needs.iter().find_map(|feature| report.gaps.get(feature));
            let is_needed = |path: &&FaultyPath| {
                compiled.paths.iter().any(|needed| needed.include([(node, *role), (&path.to, path.role)]))
            };
            let broken_path = faults.iter().filter(is_needed).find_map(|path| path.message.as_deref());
            // A path that the report had no room for may be one of those that are needed.
            let awaits_path = faults.iter().any(|path| is_needed(&path))
                || (report.has_more_unanswered_paths() && !compiled.paths.is_empty());
            if let Some(failure) = failures().find(|failure| !failure.is_unfiltered_pod()) {
                tally.counts.failed += 1;
                tally.failures.push(NodeFailure {
                    node: node.clone(),
                    message: failure.message.clone(),
                    attempts: failure.attempts,
                    next_retry_time: failure.next_retry_time.clone(),
                });
            } else if let Some(cause) = gap.or(unfiltered.map(|failure| &failure.message)) {
                tally.counts.failed += 1;
                tally.not_enforcing.get_or_insert((node, cause));
            } else if let Some(message) = broken_path {
                tally.counts.failed += 1;
                tally.broken_path.get_or_insert(message);
            } else if has_applied && !awaits_path && (!gateways_only || report.wireguard.is_some()) {
                tally.counts.applied += 1;
            } else {
                tally.behind += 1;
            }
        }
        tally.failures.truncate(MAX_LISTED_NODES);
        tally
    }

    fn verdict(&self, rollout: &Rollout) -> (Reason, String) {
        let NodeCounts { desired, applied, unreachable, .. } = self.counts;
        if let Some(failure) = self.failures.first() {
            (Reason::ApplyFailed, format!("node {}: {}", failure.node, failure.message))
        } else if let Some((node, cause)) = self.not_enforcing {
            (Reason::NotEnforced, format!("node {node}: {cause}"))
        } else if !self.silent.is_empty() {
            let more = if self.silent.len() > MAX_LISTED_NODES { " and more" } else { "" };
            let nodes = self.silent[..self.silent.len().min(MAX_LISTED_NODES)].join(", ");
            (Reason::NodeNotReporting, format!("no running daemon has reported on {nodes}{more}"))
        } else if let Some(message) = self.broken_path {
            (Reason::ApplyFailed, message.to_owned())
        } else if let (None, Some(error)) = (rollout.since, &rollout.error) {
            (Reason::Progressing, format!("writing the Plan failed, and is being retried: {error}"))
        } else if rollout.since.is_none() || self.behind > 0 {
            (Reason::Progressing, format!("in force on {applied} of {desired} nodes so far"))
        } else if unreachable > 0 {
            (Reason::Applied, format!("in force on {applied} of {desired} nodes; {unreachable} unreachable"))
        } else {
            (Reason::Applied, format!("in force on {applied} of {desired} nodes"))
        }
    }
}

/// Whether one object is in force. It is Ready if it has no problem of its own, and every reachable node that it concerns
/// has applied the first version of its Plan that contains its current spec, with no failure and no missing feature,
/// and every path between nodes that it needs answers.
pub struct Assessment<'a> {
    pub reason: Reason,
    message: String,
    compiled: &'a CompiledObject,
    published: bool,
    tally: Tally<'a>,
}

impl<'a> Assessment<'a> {
    pub fn new(compiled: &'a CompiledObject, subject: &Subject, rollout: &Rollout, fleet: &'a Fleet) -> Self {
        let tally = Tally::new(compiled, subject, rollout, fleet);
        let verdict = tally.verdict(rollout);
        // What a node has failed at matters more than what the operator is still waiting for.
        let problem = compiled.problem.as_ref().filter(|problem| problem.reason.is_fault() || !verdict.0.is_fault());
        let (reason, message) = problem.map_or(verdict, |problem| (problem.reason, problem.message.clone()));
        Self { reason, message, compiled, published: rollout.latest.is_some(), tally }
    }

    /// Whether a node that merely applies more could change the status.
    pub fn is_rolling(&self) -> bool {
        self.tally.behind > 0
    }

    pub fn into_status(self, stored: &AnyStatus, now: Timestamp) -> AnyStatus {
        let revision = &self.compiled.revision;
        let condition = |kind: &str, holds: bool| {
            let status = if holds { "True" } else { "False" };
            let unchanged = stored.common.condition(kind).filter(|old| old.status == status);
            Condition {
                type_: kind.into(),
                status: status.into(),
                reason: self.reason.to_string(),
                message: self.message.clone(),
                observed_generation: Some(revision.generation),
                last_transition_time: unchanged.map_or(Time(now), |old| old.last_transition_time.clone()),
            }
        };
        let mut conditions = vec![condition(READY, self.reason == Reason::Applied)];
        if self.reason != Reason::Applied {
            conditions.push(condition(if self.reason.needs_a_person() { STALLED } else { RECONCILING }, true));
        }
        conditions.extend(self.compiled.activity.map(|activity| {
            let problem = self.compiled.problem.as_ref();
            let blocked =
                activity == Activity::Active && problem.is_some_and(|it| it.reason.is_fault() && !it.is_partial);
            let active = condition(ACTIVE, activity == Activity::Active && !blocked);
            if blocked {
                active
            } else {
                Condition { reason: activity.to_string(), message: activity.meaning().into(), ..active }
            }
        }));
        let is_handled = self.published || self.compiled.problem.is_some();
        let last_handled_retry = match &revision.retry {
            Some(value) if is_handled => Some(value.clone()),
            _ => stored.common.last_handled_retry.clone(),
        };
        let common = Status {
            observed_generation: Some(revision.generation),
            conditions,
            nodes: Some(self.tally.counts),
            failures: self.tally.failures,
            last_handled_retry,
        };
        AnyStatus { common, own: self.compiled.status_fields.clone() }
    }
}

#[cfg(test)]
mod tests {
    use postern_compiler::transit::{NeededPaths, Origins};
    use postern_compiler::{Contribution, Kind, ObjectId, Problem, Revision};
    use postern_runtime::Key;
    use serde_json::{Value, from_value, json};

    use super::*;

    fn reporting(applied_version: i64, more: Value) -> Health {
        let mut report =
            json!({"bootId": "", "podUid": "", "startedAt": "2030-01-01T00:00:00Z", "appliedThrough": applied_version});
        report.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap_or_default());
        Health::Reporting(from_value(report).unwrap())
    }

    fn failing(plan: &str) -> Health {
        after_attempts(2, plan)
    }

    fn after_attempts(attempts: i32, plan: &str) -> Health {
        let failure =
            json!({"plan": plan, "message": "no", "attempts": attempts, "nextRetryTime": "2030-01-01T00:00:00Z"});
        reporting(20, json!({"failures": [failure]}))
    }

    fn status(problem: Option<Problem>, nodes: Vec<Health>, stored: &AnyStatus, now: i64) -> AnyStatus {
        let compiled = CompiledObject {
            id: ObjectId { kind: Kind::EgressRule, key: Key::new("acme", "cdn") },
            revision: Revision { uid: "u".into(), generation: 3, retry: None },
            contribution: Contribution::None,
            problem,
            needs: &[Feature::Pods],
            paths: vec![NeededPaths { to: "n0".into(), from: Origins::AllNodes }],
            activity: None,
            changes_at: None,
            status_fields: Default::default(),
        };
        let node = |(index, health)| FleetNode {
            name: format!("n{index}"),
            gateway: false,
            role: None,
            health,
            faults: Vec::new(),
        };
        let fleet = Fleet::with_paths(nodes.into_iter().enumerate().map(node).collect());
        let rollout = Rollout { since: Some(10), latest: Some(20), error: None };
        Assessment::new(&compiled, &Subject::Tenant("acme".into()), &rollout, &fleet)
            .into_status(stored, Timestamp::from_second(now).unwrap())
    }

    #[test]
    fn ready_needs_every_reachable_node_and_exactly_one_other_condition_says_why_not() {
        for (other_node, reason, beside) in [
            (reporting(10, json!({})), "Applied", None),
            (Health::Unreachable, "Applied", None),
            (reporting(20, json!({"gaps": {"Gateway": "sysctl"}})), "Applied", None),
            (failing("tenant.other"), "Applied", None),
            (reporting(9, json!({})), "Progressing", Some(RECONCILING)),
            (reporting(19, json!({"moreFailures": true})), "Progressing", Some(RECONCILING)),
            (reporting(20, json!({"retired": true})), "Progressing", Some(RECONCILING)),
            (Health::Silent, "NodeNotReporting", Some(RECONCILING)),
            (failing("tenant.acme"), "ApplyFailed", Some(RECONCILING)),
            (failing("cluster"), "ApplyFailed", Some(RECONCILING)),
            (reporting(20, json!({"gaps": {"Pods": "bridge"}})), "NotEnforced", Some(STALLED)),
            (after_attempts(0, "tenant.acme"), "NotEnforced", Some(STALLED)),
            (after_attempts(0, "tenant.other"), "Applied", None),
        ] {
            let status = status(None, vec![reporting(20, json!({})), other_node], &AnyStatus::default(), 0);
            let conditions = &status.common.conditions;
            assert_eq!(status.reason().map(Reason::name), Some(reason));
            assert_eq!(conditions[0].status == "True", beside.is_none(), "{reason}");
            assert_eq!(conditions[1..].iter().map(|c| c.type_.as_str()).collect::<Vec<_>>(), Vec::from_iter(beside));
        }
    }

    #[test]
    fn only_a_path_that_the_object_needs_takes_its_ready_away() {
        for (far, state, reason) in
            [("n0", "Unreachable", "ApplyFailed"), ("n0", "Probing", "Progressing"), ("n1", "Unreachable", "Applied")]
        {
            let path = json!({"node": far, "state": state, "message": "n0 is silent: open the port"});
            let last = reporting(20, json!({"transit": {"publicKey": "", "unanswered": [path]}}));
            let healthy = reporting(20, json!({"transit": {"publicKey": ""}}));
            let nodes = vec![healthy.clone(), healthy, last];
            let status = status(None, nodes, &AnyStatus::default(), 0);
            assert_eq!(status.reason().map(Reason::name), Some(reason));
            let message = &status.common.conditions[0].message;
            assert_eq!(message == "node n2: n0 is silent: open the port", reason == "ApplyFailed", "{message}");
        }
    }

    #[test]
    fn a_problem_stalls_the_object_whatever_the_nodes_say() {
        let problem = Problem::new(Reason::Conflict, "taken");
        let status = status(Some(problem), vec![reporting(20, json!({}))], &AnyStatus::default(), 0);
        assert_eq!(status.common.condition(READY).unwrap().status, "False");
        assert_eq!(status.common.condition(STALLED).unwrap().reason, "Conflict");
    }

    #[test]
    fn five_failures_are_listed_all_are_counted_and_time_alone_changes_nothing() {
        let first = status(None, vec![failing("cluster"); 7], &AnyStatus::default(), 0);
        assert_eq!((first.common.failures.len(), first.common.nodes.unwrap().failed), (5, 7));
        assert_eq!(status(None, vec![failing("cluster"); 7], &first, 60), first);
    }
}
