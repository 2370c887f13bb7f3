//! What holds for the whole node, from the Plans, the host and the flags together.

use std::collections::BTreeSet;
use std::sync::Arc;

use postern_policy::CidrList;

use crate::desired::DesiredState;
use crate::host::HostState;
use crate::rules::applied::NodeState;
use crate::rules::applied::transit::{Transit, Way};
use crate::settings::Settings;

/// `None` until the cluster's Plan has been read.
pub fn of(desired: &DesiredState, host: &HostState, transit: &Arc<Transit>, settings: &Settings) -> Option<NodeState> {
    let mut cluster = desired.cluster.clone()?;
    cluster.resolvers.extend(host.resolvers());
    let addresses = desired.cluster_addresses.as_ref();
    cluster.resolvers.extend(addresses.iter().flat_map(|it| &it.dns_endpoints));
    let own = desired.node().into_iter().flat_map(|node| &node.addresses);
    let of_services = addresses.into_iter().flat_map(|it| &it.services).chain(own).copied();
    let pods = host.pods();
    let is_bypassed = pods.is_bypassed();
    let holds = settings.hold_unclassified_pods && desired.any_restriction() && !is_bypassed;
    // Such a node can tell no pod from another, so it has no private address and no tunnel.
    let fabric = desired.fabric.clone().filter(|_| !is_bypassed);
    cluster.private.take_if(|_| is_bypassed);
    let mut untrusted_links = BTreeSet::new();
    if fabric.is_some() && transit.reached(Way::Direct).next().is_none() {
        // Pods that share the node's bridge to the network cannot be told from the rest of that network.
        let has_pods = |link: u32| pods.addresses().iter().any(|(_, pod)| pod.link == link);
        untrusted_links.extend(pods.uplinks().iter().filter(|&&link| !has_pods(link)));
    }
    Some(NodeState {
        transit: Arc::clone(transit),
        untrusted_links,
        name: settings.node_name.clone(),
        service_addresses: of_services.filter(|&it| !cluster.service_ranges.contains(it)).collect(),
        names: host.name_scope(desired),
        own_addresses: Some(host.own_addresses().clone()),
        knows_dns_endpoints: addresses.is_some(),
        max_answers_per_second: Some(settings.dns_max_answers_per_second),
        cluster,
        fabric,
        guarded: desired.needs_guard(),
        holds_unknown_links: holds,
        held_ranges: if holds { settings.pod_cidrs.clone().into() } else { CidrList::default() },
        uplinks: pods.uplinks().clone(),
        other_links: pods.other_links(),
        lasting_link_names: pods.lasting_link_names(),
        has_bridged_pods: pods.addresses().iter().any(|(_, pod)| pod.port.is_some()),
        has_old_neighbours: desired.has_old_daemons(),
        channel: settings.netfilter_channel,
        is_bypassed,
        pod: None,
        translation: host.translation(),
    })
}
