//! What holds for the whole node.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::{Fabric, Member};
use postern_policy::private::Role;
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
    /// Source addresses that send nothing new until they are classified.
    pub held_ranges: CidrList,
    /// The links that lead to other machines, whatever their kind.
    pub uplinks: BTreeSet<u32>,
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
        holder.address(ipv4).or(transit.map(|(index, plan)| plan.transit_address(index)))
    }

    /// Whether a tenant comes to the same on both.
    pub fn is_same_for_tenants(&self, other: &Self) -> bool {
        let pool = |node: &Self| node.fabric.as_ref().map(|fabric| fabric.vpn_pool);
        self.cluster == other.cluster && self.index() == other.index() && pool(self) == pool(other)
    }
}
