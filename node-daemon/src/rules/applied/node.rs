//! What holds for the whole node.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::{Fabric, Member};
use postern_policy::private::{AddressPlan, Role};
use postern_policy::{CidrList, Cluster, NameScope};

use serde::{Deserialize, Serialize};

use super::transit::{Transit, Way};
use super::{BridgeState, Identity, PodLinks, Translation};

pub const DEFAULT_ANSWERS_PER_SECOND: u32 = 5000;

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
    /// The number of our netfilter queue and of our first log group.
    pub channel: u16,
    /// `None`: [`DEFAULT_ANSWERS_PER_SECOND`].
    #[serde(default)]
    pub max_answers_per_second: Option<u32>,
    /// Whether the resolvers include the endpoints of the cluster's DNS.
    #[serde(default)]
    pub knows_dns_endpoints: bool,
    #[serde(skip)]
    pub names: NameScope,
    /// Where Services are reached outside the Service range: load balancers, `externalIPs`, and this node's ports.
    #[serde(default)]
    pub service_addresses: BTreeSet<IpAddr>,
    /// The addresses on the node's links, except link-local and private ones. `None` in what release 0.2.0 saved.
    #[serde(default)]
    pub own_addresses: Option<BTreeSet<IpAddr>>,
    #[serde(skip)]
    pub transit: Arc<Transit>,
    /// The uplinks, on a node that reaches no other directly. Nothing that arrives there is believed to be a pod's, a
    /// node's or a partner's, as far as private addresses and bridges go.
    #[serde(skip)]
    pub untrusted_links: BTreeSet<u32>,
    /// Whether the node's network takes all pods' packets past its hooks, so that only users meet its rules.
    #[serde(default)]
    pub is_bypassed: bool,
    /// `Some` if these are the rules in one pod's own network namespace.
    #[serde(skip)]
    pub pod: Option<PodLinks>,
    #[serde(skip)]
    pub translation: Translation,
}

/// How a node's packets get to the gateway that holds a bridge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Course {
    NextHop(IpAddr),
    Tunnel,
}

impl NodeState {
    pub fn member(&self) -> Option<&Member> {
        self.fabric.as_ref()?.node(&self.name)
    }

    pub fn index(&self) -> Option<u16> {
        self.member()?.index
    }

    pub fn is_gateway(&self) -> bool {
        self.member().and_then(Member::role) == Some(Role::Gateway)
    }

    pub fn holds(&self, bridge: &BridgeState) -> bool {
        bridge.tunnel.holder.as_ref() == Some(&self.name)
    }

    /// `None` if there is no way to that gateway yet, or none in that family.
    pub fn course_to(&self, bridge: &BridgeState, ipv4: bool) -> Option<Course> {
        let holder = self.fabric.as_ref()?.node(bridge.tunnel.holder.as_ref()?)?;
        if self.transit.neighbours.get(&holder.name)?.way? == Way::Tunnel {
            return Some(Course::Tunnel);
        }
        if let Some(address) = holder.address(ipv4) {
            return Some(Course::NextHop(address));
        }
        // Nodes with a role also reach each other by their transit addresses, which are IPv6.
        if ipv4 || self.index().is_none() {
            return None;
        }
        Some(Course::NextHop(self.next_hop(self.cluster.private?, holder.index?)))
    }

    /// The address by which this node reaches the one with that index.
    pub fn next_hop(&self, plan: AddressPlan, index: u16) -> IpAddr {
        if self.has_old_neighbours { plan.transit_address(index) } else { plan.link_local_address(index) }
    }

    /// Whether what goes out of this link may be for a pod that is held, and will be known in a moment.
    pub fn may_hold(&self, link: u32) -> bool {
        self.holds_unknown_links && !self.uplinks.contains(&link) && !self.other_links.contains(&link)
    }

    /// Whether [`Self::translation`] holds for this caller: in a pod for the pod, and on a node for its users.
    pub fn is_in_doubt(&self, caller: Identity) -> bool {
        self.pod.is_some() || matches!(caller, Identity::User(_))
    }

    pub fn answers_per_second(&self) -> u32 {
        self.max_answers_per_second.unwrap_or(DEFAULT_ANSWERS_PER_SECOND)
    }

    /// Whether a user who sends from this address has bound one that is not the node's.
    pub fn is_forged(&self, source: IpAddr) -> bool {
        let IpAddr::V6(address) = source else { return false };
        let is_private = self.cluster.private.is_some_and(|plan| plan.whole().contains(source));
        !is_private
            && !address.is_unicast_link_local()
            && self.own_addresses.as_ref().is_some_and(|it| !it.contains(&source))
    }

    /// Whether the cluster is the same on both, apart from its resolvers, which no tenant's or policy's rules spell out.
    pub fn has_same_ranges(&self, other: &Self) -> bool {
        let has_same_view = (&self.pod, self.translation) == (&other.pod, other.translation);
        let (own, other) = (&self.cluster, &other.cluster);
        has_same_view
            && (&own.service_ranges, &own.exempt_namespaces, own.private)
                == (&other.service_ranges, &other.exempt_namespaces, other.private)
    }

    /// Whether a tenant comes to the same on both.
    pub fn is_same_for_tenants(&self, other: &Self) -> bool {
        let pool = |node: &Self| node.fabric.as_ref().map(|fabric| fabric.vpn_pool);
        self.has_same_ranges(other) && self.index() == other.index() && pool(self) == pool(other)
    }
}
