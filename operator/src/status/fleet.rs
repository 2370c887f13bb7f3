//! What can be believed of each node.

use std::collections::BTreeMap;
use std::sync::Arc;

use postern_compiler::Caches;
use postern_crds::internal::{self, Feature, Subject};
use postern_crds::v1alpha1::NodeReportSpec;
use postern_crds::v1alpha1::report::{PathFault, path_faults};
use postern_policy::private::Role;
use postern_runtime::{NodeView, PodView};

#[derive(Clone, Debug)]
pub enum Health {
    /// The node is NotReady.
    Unreachable,
    /// The node is Ready, but the daemon that runs there now, if any, has not reported.
    Silent,
    Reporting(Arc<NodeReportSpec>),
}

impl Health {
    /// A report counts only if it comes from the node's current boot and the current process of its daemon.
    fn of(node: &NodeView, report: Option<&Arc<NodeReportSpec>>, daemons: &BTreeMap<&str, &PodView>) -> Self {
        let is_current = |report: &&Arc<NodeReportSpec>| {
            let running_since = daemons.get(report.pod_uid.as_str()).and_then(|pod| pod.running_since);
            // A runtime may note a container's start a moment after its process has read the clock.
            let same_process =
                running_since.is_some_and(|since| report.started_at.0.as_second() + 1 >= since.as_second());
            report.boot_id == node.boot_id && same_process
        };
        match report.filter(is_current) {
            _ if !node.ready => Self::Unreachable,
            Some(report) => Self::Reporting(Arc::clone(report)),
            None => Self::Silent,
        }
    }

    /// A daemon's first report comes after it has applied every Plan that it found. A tunnel that is down opens nothing.
    pub fn enforces(&self) -> bool {
        let Self::Reporting(report) = self else { return false };
        let may_leak = |plan: &str| !matches!(Subject::of_plan(plan), None | Some(Subject::Bridge(_)));
        let failing = report.more_failures || report.failures.iter().any(|failure| may_leak(&failure.plan));
        !failing && !report.retired && !report.gaps.contains_key(&Feature::Pods)
    }

    /// Whether all Plans up to this version are in force.
    pub fn has_applied(&self, version: i64) -> bool {
        matches!(self, Self::Reporting(report) if report.applied_through >= version && report.failures.is_empty())
    }

    fn only_advanced_from(&self, before: &Self) -> bool {
        match (self, before) {
            (Self::Unreachable, Self::Unreachable) | (Self::Silent, Self::Silent) => true,
            (Self::Reporting(new), Self::Reporting(old)) => {
                let advanced = || internal::NodeReportSpec {
                    applied_through: new.applied_through,
                    handshakes: new.handshakes.clone(),
                    ..old.plans.clone()
                };
                let has_same_paths = new.has_more_unanswered_paths() == old.has_more_unanswered_paths();
                Arc::ptr_eq(new, old)
                    || (new.applied_through >= old.applied_through && new.plans == advanced() && has_same_paths)
            }
            _ => false,
        }
    }
}

#[derive(Debug)]
pub struct FleetNode {
    pub name: String,
    /// Whether it has the role, or has yet to report that its tunnels have gone with it.
    pub gateway: bool,
    pub role: Option<Role>,
    pub health: Health,
    /// The paths from this node that nothing may rely on.
    pub faults: Vec<FaultyPath>,
}

#[derive(Debug, PartialEq)]
pub struct FaultyPath {
    pub to: String,
    pub role: Option<Role>,
    /// It names both ends. `None` while the path is still being probed.
    pub message: Option<String>,
}

/// Every node that should run a daemon, in the order of their names.
#[derive(Debug, Default)]
pub struct Fleet(pub Vec<FleetNode>);

impl Fleet {
    /// `namespace` is where the daemons' pods are.
    pub fn of(caches: &Caches, namespace: &str) -> Self {
        let daemons = (caches.pods.in_namespace(namespace).map(|(_, pod)| &pod.view))
            .filter(|pod| pod.component.as_deref() == Some("node") && !pod.terminating)
            .map(|pod| (pod.uid.as_str(), pod))
            .collect();
        let nodes = caches.nodes.iter().filter(|(_, node)| node.left_out.is_none()).map(|(key, node)| FleetNode {
            name: key.name.clone(),
            gateway: node.role() == Some(Role::Gateway)
                || caches.reports.get(key).is_some_and(|it| it.wireguard.is_some()),
            role: node.role(),
            health: Health::of(node, caches.reports.get(key), &daemons),
            faults: Vec::new(),
        });
        Self::with_paths(nodes.collect())
    }

    /// Gives each fault of a path to both its ends.
    pub fn with_paths(mut nodes: Vec<FleetNode>) -> Self {
        let ready = nodes.iter().filter_map(|node| match &node.health {
            Health::Unreachable => None,
            Health::Silent => Some((node.name.as_str(), None)),
            Health::Reporting(report) => Some((node.name.as_str(), Some(report.as_ref()))),
        });
        for PathFault { ends, message } in path_faults(&ready.collect()) {
            let message = message.map(|message| format!("node {}: {message}", ends[0]));
            let [Ok(one), Ok(other)] = ends.map(|name| nodes.binary_search_by(|node| node.name.cmp(&name))) else {
                continue;
            };
            for (near, far) in [(one, other), (other, one)] {
                let path = FaultyPath { to: nodes[far].name.clone(), role: nodes[far].role, message: message.clone() };
                nodes[near].faults.push(path);
            }
        }
        Self(nodes)
    }

    /// Whether nodes have at most applied more, which changes nothing for an object that they all had.
    pub fn only_advanced_from(&self, before: &Self) -> bool {
        self.0.len() == before.0.len()
            && self.0.iter().zip(&before.0).all(|(new, old)| {
                (&new.name, new.gateway, &new.faults) == (&old.name, old.gateway, &old.faults)
                    && new.health.only_advanced_from(&old.health)
            })
    }
}

#[cfg(test)]
mod tests {
    use postern_compiler::ClusterNode;
    use postern_runtime::{Change, Key};
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_former_gateway_counts_as_one_until_its_daemon_reports_no_tunnel() {
        let mut caches = Caches::default();
        let node = ClusterNode { view: NodeView { ready: true, ..NodeView::default() }, left_out: None };
        caches.nodes.apply(Change::Upsert(Key::global("former"), node));
        for wireguard in [Some("kernel"), None] {
            let report = json!({
                "bootId": "", "podUid": "", "startedAt": "2030-01-01T00:00:00Z", "appliedThrough": 1, "wireguard": wireguard,
            });
            caches.reports.apply(Change::Upsert(Key::global("former"), from_value(report).unwrap()));
            assert_eq!(Fleet::of(&caches, "postern-system").0[0].gateway, wireguard.is_some());
        }
    }

    #[test]
    fn a_report_of_an_earlier_boot_pod_or_process_does_not_count() {
        let node = NodeView { ready: true, boot_id: "b".into(), ..NodeView::default() };
        let pod = PodView { running_since: "2030-01-01T00:00:10Z".parse().ok(), ..PodView::default() };
        let counts = |boot: &str, pod_uid: &str, started: &str| {
            let report = json!({"bootId": boot, "podUid": pod_uid, "startedAt": started, "appliedThrough": 1});
            let health = Health::of(&node, Some(&from_value(report).unwrap()), &[("p", &pod)].into());
            matches!(health, Health::Reporting(_))
        };
        assert!(counts("b", "p", "2030-01-01T00:00:10Z"));
        assert!(!counts("earlier", "p", "2030-01-01T00:00:10Z"));
        assert!(!counts("b", "earlier", "2030-01-01T00:00:10Z"));
        assert!(!counts("b", "p", "2030-01-01T00:00:05Z"));
    }
}
