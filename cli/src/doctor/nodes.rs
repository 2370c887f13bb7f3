//! What keeps a node from enforcing.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::api::core::v1::{Node, Pod};
use kube::ResourceExt;
use postern_crds::internal::{Feature, Gap};
use postern_crds::v1alpha1::report::{PathFault, path_faults};
use postern_crds::v1alpha1::{NodeReport, NodeReportSpec};
use postern_crds::{Coverage, ROLE_LABEL};
use postern_policy::private::Role;
use serde::Serialize;

use super::Severity::{Error, Warning};
use super::{Finding, component, is_ready};
use crate::inventory::Inventory;
use crate::output::count;

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub name: String,
    pub role: Option<String>,
    pub kernel: Option<String>,
    pub daemon: &'static str,
    pub tables_locked: Option<bool>,
    pub wireguard: Option<String>,
}

pub fn examine(
    nodes: &[Node],
    reports: &[NodeReport],
    inventory: &Inventory,
    findings: &mut Vec<Finding>,
) -> Vec<Summary> {
    let daemons = by_node(component(inventory, "node"));
    let coverage = coverage(inventory);
    let reports: HashMap<_, _> = reports.iter().map(|report| (report.name_any(), &report.spec)).collect();
    let mut ready_nodes = BTreeMap::new();
    let summaries = nodes.iter().map(|node| {
        let name = node.name_any();
        let subject = format!("node/{name}");
        let current = match coverage.why_left_out(node.labels()) {
            Some(why) => {
                let problem = format!("it has no daemon because {why}, so its pods are not filtered");
                Err(("left out", Warning.of(&subject, problem, "keep restricted tenants' pods off it")))
            }
            None => current_report(&subject, node, daemons.get(&*name).copied(), reports.get(&name).copied()),
        };
        let (daemon, report) = match current {
            Ok(report) => ("reporting", Some(report)),
            Err((state, finding)) => {
                findings.push(finding);
                (state, None)
            }
        };
        findings.extend(report.into_iter().flat_map(|report| of_report(&subject, report)));
        if !["left out", "unreachable"].contains(&daemon) {
            ready_nodes.insert(node.metadata.name.as_deref().unwrap_or_default(), report);
        }

        let role = node.labels().get(ROLE_LABEL).cloned();
        if let Some(Err(choices)) = role.as_deref().map(str::parse::<Role>) {
            let remedy = format!("kubectl label node {name} --overwrite {ROLE_LABEL}=ROLE");
            findings.push(Error.of(&subject, format!("its role is ignored: {choices}"), remedy));
        }
        Summary {
            name,
            role,
            kernel: node.status.as_ref().and_then(|status| Some(status.node_info.as_ref()?.kernel_version.clone())),
            daemon,
            tables_locked: report.map(|report| report.tables_locked),
            wireguard: report.and_then(|report| report.wireguard.clone()),
        }
    });
    let summaries = summaries.collect();
    for PathFault { ends: [node, _], message } in path_faults(&ready_nodes) {
        let broken = "private addresses and bridges do not cross a path";
        findings.extend(message.map(|message| of_gap(&format!("node/{node}"), broken, &message)));
    }
    summaries
}

/// `text` is `CAUSE: REMEDY`.
fn of_gap(subject: &str, broken: &str, text: &str) -> Finding {
    let gap = Gap::parse(text).unwrap_or_else(|| Gap::new(text, "see the daemon's log"));
    Error.of(subject, format!("{broken}: {}", gap.cause), gap.remedy)
}

/// As the operator's arguments have it.
fn coverage(inventory: &Inventory) -> Coverage {
    let spec = component(inventory, "operator").find_map(|pod| pod.spec.as_ref());
    let arguments = spec.and_then(|spec| spec.containers.first()?.args.as_deref()).unwrap_or_default();
    let values = |flag: &'static str| arguments.iter().filter_map(move |argument| argument.strip_prefix(flag));
    Coverage::new(values("--node-selector="), values("--leave-out="))
}

fn by_node<'a>(pods: impl Iterator<Item = &'a Pod>) -> HashMap<&'a str, &'a Pod> {
    pods.filter_map(|pod| Some((pod.spec.as_ref()?.node_name.as_deref()?, pod))).collect()
}

/// The report if it speaks of the daemon that runs now, or else that daemon's state and what to do about it.
fn current_report<'a>(
    subject: &str,
    node: &Node,
    daemon: Option<&Pod>,
    report: Option<&'a NodeReportSpec>,
) -> Result<&'a NodeReportSpec, (&'static str, Finding)> {
    let status = node.status.clone().unwrap_or_default();
    if !status.conditions.iter().flatten().any(|condition| condition.type_ == "Ready" && condition.status == "True") {
        let problem = "it is NotReady: it keeps the rules that it had, and may miss changes";
        return Err(("unreachable", Warning.of(subject, problem, format!("kubectl describe {subject}"))));
    }
    let Some(daemon) = daemon else {
        let remedy = "see the events of Postern's DaemonSets, and that its namespace allows privileged pods";
        return Err(("missing", Error.of(subject, "no daemon runs there, so nothing new is enforced", remedy)));
    };
    let is_current = |report: &&NodeReportSpec| {
        status.node_info.as_ref().is_some_and(|info| info.boot_id == report.boot_id)
            && daemon.uid().as_ref() == Some(&report.pod_uid)
            && (is_ready(daemon) || !report.failures.is_empty())
    };
    report.filter(is_current).ok_or_else(|| {
        let containers = daemon.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
        let waiting = containers.filter_map(|container| container.state.as_ref()?.waiting.as_ref()?.reason.as_ref());
        let why: String = waiting.map(|reason| format!(" ({reason})")).collect();
        let place = format!("-n {} pod/{}", daemon.namespace().unwrap_or_default(), daemon.name_any());
        let remedy = format!("kubectl describe {place}; kubectl logs {place}");
        ("silent", Error.of(subject, format!("its daemon is not reporting{why}"), remedy))
    })
}

fn of_report(subject: &str, report: &NodeReportSpec) -> Vec<Finding> {
    if let Some(gap) = report.gaps.get(&Feature::Pods).filter(|gap| report.gaps.get(&Feature::Names) == Some(gap)) {
        return vec![of_gap(subject, "nothing is enforced there", gap)];
    }
    let gaps = report.gaps.iter().map(|(feature, gap)| {
        let broken = match feature {
            Feature::Pods => "pods are not filtered",
            Feature::Names => "rules with host names do not work",
            Feature::Addresses => "private addresses do not work",
            Feature::Gateway => "the VPN does not work",
            Feature::Federation => "bridges do not work",
        };
        of_gap(subject, broken, gap)
    });
    let failures = report.failures.chunk_by(|one, next| one.message == next.message).map(|alike| {
        if alike[0].is_unfiltered_pod() {
            return of_gap(subject, "a pod is not filtered", &alike[0].message);
        }
        let others = if alike.len() > 1 { format!(" and {}", count(alike.len() - 1, "other")) } else { String::new() };
        let problem = format!("{}{others} cannot be applied: {}", alike[0].plan, alike[0].message);
        Error.of(subject, problem, remedy_for(&alike[0].message))
    });
    let unlocked = (!report.tables_locked).then(|| {
        let problem = "other programs can flush Postern's tables, and traffic passes until they are repaired";
        Warning.of(subject, problem, "run Linux 6.9 or later, with the chart's node.lockTables on")
    });
    gaps.chain(failures).chain(unlocked).collect()
}

/// By the text of the kernel's error number.
fn remedy_for(failure: &str) -> &'static str {
    let says = |words: &[&str]| words.iter().any(|words| failure.contains(words));
    if says(&["not supported", "No such file"]) {
        "the kernel lacks a feature that this step needs: load its module, or use a kernel that has it"
    } else if says(&["not permitted", "busy"]) {
        "another program may own a table, or the chart's node.netfilterChannel: see `nft list tables` on the node"
    } else {
        "see the daemon's log; once the cause is gone, `postern retry KIND/NAME` saves waiting for the next try"
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    /// The findings on a healthy node, after one of its three objects has been changed.
    fn findings_with(pointer: &str, value: Value) -> Vec<String> {
        let ready = json!([{"type": "Ready", "status": "True"}]);
        let labels = json!({"app.kubernetes.io/name": "postern", "app.kubernetes.io/component": "node"});
        let mut all = json!({
            "node": {"metadata": {"name": "n", "labels": {}}, "status": {"conditions": ready, "nodeInfo": {"bootID": "b"}}},
            "pod": {
                "metadata": {"name": "p", "namespace": "postern-system", "uid": "u", "labels": labels},
                "spec": {"nodeName": "n"},
                "status": {"conditions": ready},
            },
            "report": {
                "bootId": "b", "podUid": "u", "startedAt": "2030-01-01T00:00:00Z", "appliedThrough": 1,
                "tablesLocked": true, "gaps": {}, "failures": [],
            },
        });
        *all.pointer_mut(pointer).unwrap() = value;
        let mut inventory = Inventory { pods: vec![from_value(all["pod"].take()).unwrap()], ..Inventory::default() };
        inventory.cluster.exempt_namespaces.insert("postern-system".into());
        let report = NodeReport::new("n", from_value(all["report"].take()).unwrap());
        let mut findings = Vec::new();
        examine(&[from_value(all["node"].take()).unwrap()], &[report], &inventory, &mut findings);
        findings.iter().map(|it| format!("{:?} {} => {}", it.severity, it.problem, it.remedy)).collect()
    }

    #[test]
    fn a_healthy_node_has_no_finding() {
        assert_eq!(findings_with("/report/appliedThrough", json!(2)), [""; 0]);
    }

    #[test]
    fn each_fault_gives_one_finding_with_its_remedy() {
        let failure = |plan| json!({"plan": plan, "message": "Operation not supported", "attempts": 1, "nextRetryTime": "2030-01-01T00:00:00Z"});
        for (pointer, value, expected) in [
            ("/node/status/conditions", json!([]), "Warning it is NotReady"),
            ("/node/metadata/labels", json!({ROLE_LABEL: "db"}), "Error its role is ignored"),
            (
                "/node/metadata/labels",
                json!({"kubernetes.io/os": "windows"}),
                "Warning it has no daemon because it runs",
            ),
            (
                "/report/gaps",
                json!({"Pods": "off: on", "Names": "off: on"}),
                "Error nothing is enforced there: off => on",
            ),
            ("/pod/metadata/namespace", json!("impostor"), "Error no daemon runs there"),
            (
                "/report/bootId",
                json!("earlier"),
                "Error its daemon is not reporting => kubectl describe -n postern-system pod/p",
            ),
            ("/report/tablesLocked", json!(false), "Warning other programs can flush"),
            (
                "/report/gaps",
                json!({"Gateway": "forwarding is off: set it"}),
                "Error the VPN does not work: forwarding is off => set it",
            ),
            (
                "/report/failures",
                json!([failure("tenant.a"), failure("tenant.b")]),
                "Error tenant.a and 1 other cannot be applied: Operation not supported => the kernel lacks",
            ),
        ] {
            let found = findings_with(pointer, value);
            assert!(found.len() == 1 && found[0].starts_with(expected), "{pointer}: {found:?}");
        }
    }
}
