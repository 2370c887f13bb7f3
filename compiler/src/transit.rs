//! The paths between nodes: what daemons are told of each other, which gateways are lost, and which paths an object needs.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use jiff::Timestamp;
use postern_crds::internal::{BridgedPods, Endpoints, Fabric, Member, TransitRoster};
use postern_crds::v1alpha1::report::{PathState, SeenEndpoint, TransitReport};
use postern_policy::federation::BridgeState;
use postern_policy::private::Role;

use crate::{Caches, Settings, Snapshot};

/// An object works only while one node is reached from some others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeededPaths {
    pub to: String,
    pub from: Origins,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origins {
    Gateways,
    NodesWithRole,
    AllNodes,
}

impl NeededPaths {
    /// Each end is a node's name and role.
    pub fn include(&self, [one, other]: [(&str, Option<Role>); 2]) -> bool {
        let is_origin = |role: Option<Role>| match self.from {
            Origins::Gateways => role == Some(Role::Gateway),
            Origins::NodesWithRole => role.is_some(),
            Origins::AllNodes => true,
        };
        (one.0 == self.to && is_origin(other.1)) || (other.0 == self.to && is_origin(one.1))
    }
}

fn is_ready(node: &str, caches: &Caches) -> bool {
    caches.nodes.named(node).is_some_and(|node| node.ready)
}

fn report_of<'a>(node: &Member, caches: &'a Caches) -> Option<&'a TransitReport> {
    caches.reports.named(&node.name)?.transit.as_ref()
}

/// Whether a gateway is NotReady, has not reported since it booted, or does not answer most other nodes. They notice long
/// before Kubernetes does.
fn is_lost(gateway: &Member, fabric: &Fabric, caches: &Caches) -> bool {
    let (node, report) = (caches.nodes.named(&gateway.name), caches.reports.named(&gateway.name));
    match node.zip(report).filter(|(node, report)| node.ready && node.boot_id == report.boot_id) {
        None => return true,
        Some((_, report)) if report.is_unprobed() => return false,
        Some(_) => {}
    }
    let others = fabric.nodes.iter().filter(|node| node.name != gateway.name && is_ready(&node.name, caches));
    let (mut witnesses, mut unanswered) = (0, 0);
    for report in others.filter_map(|node| report_of(node, caches)) {
        witnesses += 1;
        if report.unanswered.iter().any(|path| path.node == gateway.name && path.state != PathState::Probing) {
            unanswered += 1;
        }
    }
    2 * unanswered > witnesses
}

fn gateways(fabric: &Fabric) -> impl Iterator<Item = &Member> {
    fabric.nodes.iter().filter(|node| node.role() == Some(Role::Gateway))
}

/// The gateway that is to hold the bridges: by name, the first that is not lost, or else the first that is Ready, or else
/// the first of all.
pub fn bridge_holder<'a>(fabric: &'a Fabric, caches: &Caches) -> Option<&'a Member> {
    gateways(fabric).min_by_key(|gateway| (is_lost(gateway, fabric, caches), !is_ready(&gateway.name, caches)))
}

pub fn roster(snapshot: &Snapshot, settings: &Settings, fabric: Option<&Fabric>) -> TransitRoster {
    let (caches, mut roster) = (&snapshot.caches, TransitRoster::default());
    (roster.mode, roster.port) = (settings.transit, settings.transit_port);
    let Some(fabric) = fabric else { return roster };
    for node in &fabric.nodes {
        if !is_ready(&node.name, caches) || caches.reports.named(&node.name).is_some_and(|it| it.is_unprobed()) {
            roster.excused.insert(node.name.clone());
        }
        let published = report_of(node, caches).map(|report| &report.public_key);
        // A node that repeats another's key would otherwise take that node's place among a tunnel's peers.
        if let Some(Ok(key)) =
            published.filter(|key| snapshot.first_to_publish(key) == Some(&node.name)).map(|it| it.parse())
        {
            roster.keys.insert(node.name.clone(), key);
        }
    }
    let (lost, others): (Vec<&Member>, Vec<&Member>) = gateways(fabric).partition(|it| is_lost(it, fabric, caches));
    roster.lost_gateways = lost.iter().map(|gateway| gateway.name.clone()).collect();
    for report in lost.iter().filter_map(|gateway| report_of(gateway, caches)) {
        roster.orphaned_peers.extend(parse(&report.peer_endpoints));
    }
    // What a living gateway has seen comes last, and so counts.
    for report in lost.iter().chain(&others).filter_map(|gateway| report_of(gateway, caches)) {
        roster.bridge_endpoints.extend(parse(&report.bridge_endpoints));
    }
    roster
}

fn parse(seen: &[SeenEndpoint]) -> Endpoints {
    seen.iter().filter_map(|it| Some((it.public_key.parse().ok()?, it.endpoint.parse().ok()?))).collect()
}

/// The namespaces that send into an Active bridge, or have a Service that its far side may be let into.
fn bridged_namespaces(caches: &Caches) -> BTreeSet<&str> {
    let (mut namespaces, mut peers) = (BTreeSet::new(), BTreeSet::new());
    for spec in caches.bridges.iter().map(|(_, bridge)| &bridge.object.spec) {
        if let (Some(tunnel), BridgeState::Active) = (&spec.tunnel, spec.state.into()) {
            namespaces.extend(tunnel.senders.iter().map(String::as_str));
            namespaces.extend(tunnel.ingress.iter().map(|service| service.namespace.as_str()));
            peers.insert(&spec.peer);
        }
    }
    if !peers.is_empty() {
        for (key, grant) in caches.grants.iter().filter(|(_, grant)| peers.contains(&grant.object.spec.peer)) {
            if grant.object.grant_until(Timestamp::MAX).is_ok_and(|grant| grant.direct_service().is_some()) {
                namespaces.insert(&key.namespace);
            }
        }
    }
    namespaces
}

/// `None` if no namespace has anything to do with a bridge.
pub fn bridged_pods(caches: &Caches) -> Option<BridgedPods> {
    let namespaces = bridged_namespaces(caches);
    if namespaces.is_empty() {
        return None;
    }
    let mut pods =
        Vec::from_iter(namespaces.into_iter().flat_map(|it| caches.pods.in_namespace(it)).map(|(_, pod)| pod));
    // A pod that is going may still list the address that a newer one has been given.
    pods.sort_by_key(|pod| pod.created);
    let mut nodes: BTreeMap<IpAddr, &String> = BTreeMap::new();
    for pod in pods {
        nodes.extend(pod.addresses.iter().filter_map(|&address| Some((address, pod.node.as_ref()?))));
    }
    let mut bridged = BridgedPods::default();
    for (address, node) in nodes {
        bridged.nodes.entry(node.clone()).or_default().insert(address);
    }
    Some(bridged)
}
