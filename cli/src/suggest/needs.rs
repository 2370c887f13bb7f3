//! Which of the recorded flows need a rule.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use postern_crds::v1alpha1::egress::{self, Allowlists};
use postern_crds::v1alpha1::flows::{Destination, Flow, FlowVerdict, Place};
use postern_crds::v1alpha1::{FlowLogSpec, Port, Protocol, TenantEgressRule};
use postern_policy::rules::{Allowlist, AllowlistRule, Attempt, Group, Labels};
use postern_policy::{Caller, Cidr, Cluster, Connection, Endpoint, HostName, NameScope, Transport};

use super::selector::{MatchLabels, stable_labels};

/// One port of one destination, for one workload.
pub struct Need {
    pub workload: String,
    pub selector: MatchLabels,
    pub destination: Destination,
    /// `None` for a protocol that only a rule without ports opens.
    pub port: Option<Port>,
    /// Whether it is a name that no wildcard opens.
    pub is_exact: bool,
    /// Why it deserves a second look.
    pub doubts: Vec<String>,
}

/// Also returns, in words, the flows that no egress rule can open.
pub fn of(namespace: &str, log: &FlowLogSpec, existing: &[TenantEgressRule]) -> (Vec<Need>, BTreeSet<String>) {
    let enforced = Allowlists::from_iter(egress::admit(existing)).enforced.unwrap_or_default();
    let mut by_destination: BTreeMap<_, Vec<&Flow>> = BTreeMap::new();
    for flow in &log.flows {
        by_destination.entry((&flow.workload, flow.destination(), flow.port_text())).or_default().push(flow);
    }
    let (mut needs, mut blocked) = (Vec::new(), BTreeSet::new());
    for ((workload, destination, port), verdicts) in by_destination {
        let labels = log.workloads.get(workload);
        let Some(&latest) = verdicts.iter().max_by_key(|flow| (flow.last_time.0, flow.verdict)) else { continue };
        if let Some(policy) = &latest.policy {
            blocked
                .insert(format!("the ForwardingPolicy {policy} denies {workload} {destination} on {port}: left out"));
            continue;
        }
        if latest.port == Some(0) {
            blocked.insert(format!("{workload} tried {destination} on {port}, which no rule can list: left out"));
            continue;
        }
        let pod_labels = labels.map(|labels| Labels::from(labels.clone()));
        let is_open =
            |flow: &&Flow| enforced.rules.iter().any(|rule| opens(rule, namespace, flow, pod_labels.as_ref()));
        if verdicts.iter().all(is_open) || was_seen_to_be_open(latest, &enforced) {
            continue;
        }
        let selector = labels.map(|labels| stable_labels(workload, labels)).unwrap_or_default();
        let protocol = Protocol::from_name(&latest.protocol);
        let mut doubts = doubts(latest);
        if selector.is_empty() {
            doubts.push(format!("{workload} has no labels that last, so this rule is for every pod of {namespace}"));
        }
        if protocol.is_none() {
            doubts.push(format!("{destination} was reached by IP protocol {port}, so all traffic to it is opened"));
        }
        let port = protocol.map(|protocol| Port::new(Some(protocol), latest.port.map(Into::into), None));
        needs.push(Need {
            workload: workload.clone(),
            selector,
            destination,
            port,
            is_exact: is_exact(latest),
            doubts,
        });
    }
    (needs, blocked)
}

/// Whether a rule may depend on what only the cluster knows: where a Service leads, or which pod has an address.
fn is_in_the_cluster(flow: &Flow) -> bool {
    flow.service.is_some() || matches!(flow.place, Some(Place::OtherTenant | Place::SystemPod))
}

/// A wildcard may open neither a name that leads to the cluster's or the node's own addresses, nor an ExternalName Service's.
fn is_exact(flow: &Flow) -> bool {
    is_in_the_cluster(flow)
        || flow.address.parse().is_ok_and(|address| NameScope::default().is_internal(address))
        || flow.host.as_ref().is_some_and(|host| host.contains(".svc.") || host.contains(".pod."))
}

fn was_seen_to_be_open(flow: &Flow, enforced: &Allowlist) -> bool {
    let is_still_there = enforced.rules.iter().any(|rule| Some(&rule.name) == flow.rule.as_ref());
    is_in_the_cluster(flow) && flow.verdict == FlowVerdict::Allowed && is_still_there
}

/// Whether the rule is sure to open the flow, by what the namespace's own objects tell.
fn opens(rule: &AllowlistRule, namespace: &str, flow: &Flow, pod_labels: Option<&Labels>) -> bool {
    let Ok(address) = flow.address.parse::<IpAddr>() else { return false };
    let protocol = Protocol::from_name(&flow.protocol);
    let host = flow.host.as_ref().and_then(|host| host.parse::<HostName>().ok());
    // A range that holds a ClusterIP need not open it.
    let is_address_telling =
        !is_in_the_cluster(flow) || rule.target.cidrs.iter().any(|cidr| cidr == Cidr::from(address));
    let to = Endpoint {
        address: is_address_telling.then_some(address),
        port: flow.port,
        names: Vec::from_iter(host.map(|host| if is_exact(flow) { host.exact() } else { host })),
    };
    let connection = Connection::direct(protocol.and_then(Protocol::with_ports), to);
    let is_this_service = |group: &&Group| match group {
        Group::Service { namespace, name, ports } => {
            flow.service == Some(format!("{namespace}/{name}")) && ports.matches(connection.protocol, flow.port)
        }
        _ => false,
    };
    let also_in = Vec::from_iter(rule.target.groups.iter().filter(is_this_service).cloned());
    let caller = Caller::of_tenant(Transport::Pod, namespace, &[]);
    let mut attempt = Attempt::new(&caller, &connection).with_labels(pod_labels, None);
    (attempt.is_echo, attempt.also_in) = (protocol == Some(Protocol::Icmp), &also_in);
    rule.opens(&attempt, &Cluster::default())
}

fn doubts(flow: &Flow) -> Vec<String> {
    let destination = flow.destination();
    let is_link_local = match flow.address.parse() {
        Ok(IpAddr::V4(address)) => address.is_link_local(),
        Ok(IpAddr::V6(address)) => address.is_unicast_link_local(),
        Err(_) => false,
    };
    let what = match (flow.place, &destination) {
        _ if is_link_local => Some("is link-local, where clouds serve the node's credentials"),
        _ if flow.address.parse().is_ok_and(|it: IpAddr| it.is_loopback()) => Some("is a node's loopback"),
        (Some(Place::Node), _) => Some("is a node"),
        (Some(Place::OtherTenant), Destination::Address(_)) => {
            Some("is another tenant's, and may change: list its Service or its pods instead")
        }
        (Some(Place::OtherTenant), _) => Some("is another tenant's"),
        (Some(Place::SystemPod), Destination::Address(_)) => {
            Some("is a system pod's, and will change: list its Service or its pods instead")
        }
        _ => None,
    };
    let mut doubts = Vec::from_iter(what.map(|what| format!("{destination} {what}")));
    if flow.verdict == FlowVerdict::Denied {
        doubts.push(format!("{destination} is refused today"));
    }
    doubts
}
