//! The few facts about Pods and Nodes that Postern needs. Most updates of these objects change none of them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use jiff::Timestamp;
use k8s_openapi::api::core::v1::{Node, Pod, SecurityContext};
use postern_policy::CidrList;

/// The key of a taint that a new node can register with. The operator lifts it once the node enforces.
pub const STARTUP_TAINT: &str = "postern.dev/unenforced";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodView {
    pub uid: String,
    pub created: Timestamp,
    pub node: Option<String>,
    pub service_account: String,
    /// Empty for a pod on the host's network, and for a finished one, whose address may be another pod's by now.
    pub addresses: Vec<IpAddr>,
    pub host_network: bool,
    pub privileged: bool,
    pub terminating: bool,
    pub finished: bool,
    /// When the newest of its running containers started.
    pub running_since: Option<Timestamp>,
    /// Its label `app.kubernetes.io/component`.
    pub component: Option<String>,
}

impl From<Pod> for PodView {
    fn from(pod: Pod) -> Self {
        let (spec, status) = (pod.spec.unwrap_or_default(), pod.status.unwrap_or_default());
        let finished = matches!(status.phase.as_deref(), Some("Succeeded" | "Failed"));
        let host_network = spec.host_network == Some(true);
        let is_privileged =
            |context: &Option<SecurityContext>| context.as_ref().is_some_and(|c| c.privileged == Some(true));
        let mut contexts = (spec.containers.iter().chain(spec.init_containers.iter().flatten()))
            .map(|container| &container.security_context)
            .chain(spec.ephemeral_containers.iter().flatten().map(|container| &container.security_context));
        let addresses = status.pod_ips.iter().flatten().filter_map(|address| address.ip.parse().ok());
        let containers = status.container_statuses.iter().chain(&status.init_container_statuses).flatten();
        Self {
            uid: pod.metadata.uid.unwrap_or_default(),
            created: pod.metadata.creation_timestamp.map(|time| time.0).unwrap_or_default(),
            addresses: if finished || host_network { Vec::new() } else { addresses.collect() },
            host_network,
            privileged: contexts.any(is_privileged),
            terminating: pod.metadata.deletion_timestamp.is_some(),
            finished,
            running_since: containers
                .filter_map(|c| Some(c.state.as_ref()?.running.as_ref()?.started_at.as_ref()?.0))
                .max(),
            component: pod.metadata.labels.and_then(|mut labels| labels.remove("app.kubernetes.io/component")),
            node: spec.node_name,
            service_account: spec.service_account_name.unwrap_or_else(|| "default".into()),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeView {
    pub uid: String,
    pub labels: BTreeMap<String, String>,
    pub ready: bool,
    pub startup_taint: bool,
    pub boot_id: String,
    pub pod_ranges: CidrList,
    /// Its internal addresses, then its external ones.
    pub addresses: Vec<IpAddr>,
}

impl From<Node> for NodeView {
    fn from(node: Node) -> Self {
        let (spec, status) = (node.spec.unwrap_or_default(), node.status.unwrap_or_default());
        let pod_ranges = spec.pod_cidrs.iter().flatten().chain(&spec.pod_cidr);
        let of_type =
            |kind: &'static str| status.addresses.iter().flatten().filter(move |address| address.type_ == kind);
        Self {
            uid: node.metadata.uid.unwrap_or_default(),
            startup_taint: spec.taints.iter().flatten().any(|taint| taint.key == STARTUP_TAINT),
            labels: node.metadata.labels.unwrap_or_default(),
            ready: status.conditions.iter().flatten().any(|c| c.type_ == "Ready" && c.status == "True"),
            pod_ranges: pod_ranges.filter_map(|range| range.parse().ok()).collect(),
            addresses: of_type("InternalIP")
                .chain(of_type("ExternalIP"))
                .filter_map(|a| a.address.parse().ok())
                .collect(),
            boot_id: status.node_info.map(|info| info.boot_id).unwrap_or_default(),
        }
    }
}
