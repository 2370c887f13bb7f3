//! What holds for the whole node.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::{Fabric, Member};
use postern_policy::private::{AddressPlan, Role};
use postern_policy::{CidrList, Cluster};

use serde::{Deserialize, Serialize};

use super::BridgeState;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeState {
    pub name: String,
    pub cluster: Cluster,
    pub fabric: Option<Arc<Fabric>>,
    /// Whether anything, on any node, depends on who sent a packet. Until then none is checked for forgery.
    pub guarded: bool,
    /// Whether a link that could be a pod's opens no connection until it is known.
    #[serde(default)]
    pub holds_unknown_links: bool,
    /// Source addresses that open no connection until they are known as a pod's, whatever their link.
    pub held_ranges: CidrList,
    /// The links that lead to other machines, whatever their kind.
    pub uplinks: BTreeSet<u32>,
    /// The links that could be a pod's, and are known not to be.
    #[serde(skip)]
    pub other_links: BTreeSet<u32>,
    /// The uplinks and the bridges that are not the pods', for the time after a reboot.
    #[serde(default)]
    pub lasting_link_names: BTreeSet<String>,
    #[serde(default)]
    pub has_bridged_pods: bool,
    /// Whether another node may run release 0.2.0, and so be reached only at its transit address.
    #[serde(skip)]
    pub has_old_neighbours: bool,
    /// The number of our netfilter queue and of our log group.
    pub channel: u16,
}

impl NodeState {
    pub fn member(&self) -> Option<&Member> {
        self.fabric.as_ref()?.node(&self.name)
    }

    pub fn index(&self) -> Option<u16> {
        self.member()?.index
    }

    pub fn is_gateway(&self) -> bool {
        self.index().and_then(Role::of_index) == Some(Role::Gateway)
    }

    pub fn holds(&self, bridge: &BridgeState) -> bool {
        bridge.tunnel.holder.as_ref() == Some(&self.name)
    }

    /// The address by which this node reaches the gateway that holds a bridge, if it has one in that family.
    pub fn way_to(&self, bridge: &BridgeState, ipv4: bool) -> Option<IpAddr> {
        let holder = self.fabric.as_ref()?.node(bridge.tunnel.holder.as_ref()?)?;
        let transit = holder.index.zip(self.cluster.private).filter(|_| !ipv4 && self.index().is_some());
        holder.address(ipv4).or(transit.map(|(index, plan)| self.next_hop(plan, index)))
    }

    /// The address by which this node reaches the one with that index.
    pub fn next_hop(&self, plan: AddressPlan, index: u16) -> IpAddr {
        if self.has_old_neighbours { plan.transit_address(index) } else { plan.link_local_address(index) }
    }

    /// Whether what goes out of this link may be for a pod that is held, and will be known in a moment.
    pub fn may_hold(&self, link: u32) -> bool {
        self.holds_unknown_links && !self.uplinks.contains(&link) && !self.other_links.contains(&link)
    }

    /// Whether a tenant comes to the same on both.
    pub fn is_same_for_tenants(&self, other: &Self) -> bool {
        let pool = |node: &Self| node.fabric.as_ref().map(|fabric| fabric.vpn_pool);
        self.cluster == other.cluster && self.index() == other.index() && pool(self) == pool(other)
    }
}
