//! The ways in which pods' packets can get past netfilter.

use std::net::IpAddr;

use postern_crds::internal::Gap;

use super::sandbox::NodeLinks;
use crate::network::inventory::{FilterAction, Interface};
use crate::network::links::LOOPBACK;
use crate::network::sysctls;

/// The remedy for all that takes a pod's packets past the node's hooks.
pub const POD_NAMESPACES: &str = "set the chart's node.podNamespaces, on a container runtime with NRI";

/// Links that give a whole datapath away. Its programs may be attached with tcx, which netlink does not show.
const DATAPATHS: [(&str, &str); 2] = [
    ("cilium_host", "Cilium forwards pods' packets in eBPF, past netfilter"),
    ("bpfin.cali", "Calico forwards pods' packets in eBPF, past netfilter"),
];

/// Kinds of interface whose packets leave a pod only through another of its interfaces, if at all.
const ENCLOSED_KINDS: [&str; 4] = ["bridge", "dummy", "ifb", "tun"];

/// Why one pod's packets may not meet the rules.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bypass {
    /// It follows the words "pod NAME", and ends with the remedy as a [`Gap`] does.
    pub message: String,
    pub extent: Extent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// The network itself takes the pod's packets past netfilter.
    Whole,
    /// A program may or may not do so.
    Unknown,
    /// The pod has a second way out, which its tenant may have asked for.
    Partial,
}

/// A cause that concerns every pod of the node, and that no tenant can bring about.
pub fn of_datapath(node: &NodeLinks) -> Option<&'static str> {
    DATAPATHS.iter().find(|(name, _)| node.iter().any(|link| link.name == *name)).map(|&(_, cause)| cause)
}

pub fn of_proxy(node: &NodeLinks) -> Option<Gap> {
    let remedy = "use its nftables or iptables mode, and delete the link kube-ipvs0";
    let gap = || Gap::new("kube-proxy's IPVS mode translates Services after Postern's rules", remedy);
    node.iter().any(|link| link.name == "kube-ipvs0").then(gap)
}

/// Why pods on this bridge, with these addresses, cannot be filtered.
pub fn of_bridge(bridge: &Interface, addresses: &[IpAddr], node: &NodeLinks, can_filter_ports: bool) -> Option<Gap> {
    let name = &bridge.name;
    if node.is_shared_bridge(bridge.index) {
        let remedy = "give pods a bridge of their own, or a link each";
        return Some(Gap::new(format!("the pods' bridge {name} also leads to other machines"), remedy));
    }
    if !can_filter_ports {
        let remedy = "use a kernel with CONFIG_NF_TABLES_BRIDGE";
        return Some(Gap::new(format!("pods on the bridge {name} could pose as each other"), remedy));
    }
    let sysctl = addresses.iter().find_map(|&address| sysctls::bridge_bypass(address))?;
    let remedy = format!("load br_netfilter and set {sysctl}=1");
    Some(Gap::new(format!("pods on the bridge {name} reach each other unfiltered"), remedy))
}

/// `link` is the node's end of a pod's link, and `actions` are those of its ingress filters.
pub fn of_link(link: &Interface, actions: &[FilterAction], node: &NodeLinks, trusts_programs: bool) -> Option<Bypass> {
    let diverted = |message: String| Some(Bypass { message, extent: Extent::Whole });
    let name = &link.name;
    let master = link.master.and_then(|master| node.by_index.get(&master));
    if let Some(master) = master.filter(|master| !master.is_bridge()) {
        let kind = &master.kind;
        return diverted(format!(
            "is attached to {} ({kind}), which forwards past netfilter: {POD_NAMESPACES}",
            master.name
        ));
    }
    // The plugin `bandwidth` shapes traffic on an ifb device, which hands each packet back to the link that it came from.
    let leads_away = |target: &u32| node.by_index.get(target).is_some_and(|target| target.kind != "ifb");
    if actions.iter().any(|action| matches!(action, FilterAction::Redirect(target) if leads_away(target))) {
        return diverted(format!(
            "has a tc redirect on its link {name}, past netfilter: remove it, or {POD_NAMESPACES}"
        ));
    }
    let has_program = link.has_xdp || link.kind == "netkit" || actions.contains(&FilterAction::Unknown);
    if has_program && !trusts_programs {
        let remedy = "remove it, or set the chart's node.trustLinkPrograms if it only observes or drops";
        let message = format!("has a tc or XDP program on its link {name}, which can bypass netfilter: {remedy}");
        return Some(Bypass { message, extent: Extent::Unknown });
    }
    None
}

/// `inside` are the interfaces in a pod's namespace, and `links` the node's links into it.
pub fn of_interior(inside: &[Interface], links: &[Interface]) -> Option<Bypass> {
    let leads_to_node = |it: &Interface| links.iter().any(|link| link.far_end.is_some_and(|(_, end)| end == it.index));
    // A tunnel that was made in the pod sends through the pod's other interfaces. Hardware has no kind.
    let leads_out = |it: &&Interface| {
        let is_enclosed = it.index == LOOPBACK || ENCLOSED_KINDS.contains(&it.kind.as_str());
        !is_enclosed && !leads_to_node(it) && (it.far_end.is_some() || it.kind.is_empty())
    };
    let interface = inside.iter().find(leads_out)?;
    let kind = if interface.kind.is_empty() { "hardware" } else { &interface.kind };
    let message = format!(
        "has the interface {} ({kind}), whose packets never cross the node: take it from the pod, or {POD_NAMESPACES}",
        interface.name
    );
    Some(Bypass { message, extent: Extent::Partial })
}
