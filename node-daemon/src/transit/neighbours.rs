//! Which other nodes this one must reach, where, and for which addresses it believes each.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use postern_crds::internal::{BridgedPods, Fabric, Member, TransitRoster};
use postern_policy::PublicKey;
use postern_policy::private::{AddressPlan, Role};

use super::Inputs;
use crate::rules::applied::transit::probe_range;

/// Nodes with a role reach each other's private addresses. Any other node needs only the gateways, and only for a bridge.
pub fn must_reach(own: &Member, far: &Member, has_bridges: bool) -> bool {
    let has_gateway = [own, far].iter().any(|node| node.role() == Some(Role::Gateway));
    own.name != far.name && ((own.index.is_some() && far.index.is_some()) || (has_gateway && has_bridges))
}

pub fn peer(own: &Member, far: &Member, roster: &TransitRoster) -> Option<(PublicKey, SocketAddr)> {
    let shared_family = far.addresses.iter().find(|address| own.address(address.is_ipv4()).is_some());
    let address = shared_family.or(far.addresses.first())?;
    Some((*roster.keys.get(&far.name)?, SocketAddr::new(*address, roster.port)))
}

/// Gives each node the addresses that a gateway believes it for. A kubelet can claim any address for its node or a pod, so
/// none goes to two nodes, and none is a private address or a probe's.
pub struct BridgedAddresses<'a> {
    /// `None` unless this node is a gateway, and a bridge is in use.
    pods: Option<&'a BridgedPods>,
    of_nodes: BTreeSet<IpAddr>,
    given: BTreeSet<IpAddr>,
}

impl<'a> BridgedAddresses<'a> {
    pub fn new(inputs: &'a Inputs, fabric: &Fabric, own: &Member) -> Self {
        let pods = inputs.bridged_pods.as_deref().filter(|_| own.role() == Some(Role::Gateway));
        let of_nodes = fabric.nodes.iter().flat_map(|node| node.addresses.iter().copied()).collect();
        Self { pods, of_nodes, given: own.addresses.iter().copied().collect() }
    }

    pub fn of(&mut self, node: &Member, plan: AddressPlan) -> BTreeSet<IpAddr> {
        let Some(bridged) = self.pods else { return BTreeSet::new() };
        let pods = bridged.nodes.get(&node.name).into_iter().flatten().filter(|it| !self.of_nodes.contains(it));
        let is_reserved = |address: IpAddr| plan.whole().contains(address) || probe_range().contains(address);
        node.addresses.iter().chain(pods).copied().filter(|&it| !is_reserved(it) && self.given.insert(it)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::{from_value, json};

    use super::*;

    fn member(name: &str, index: Option<u16>, address: &str) -> Member {
        Member { name: name.into(), index, addresses: vec![address.parse().unwrap()] }
    }

    #[test]
    fn a_node_without_a_role_reaches_only_gateways_and_only_for_a_bridge() {
        let [plain, other, db, gateway] = [("a", None), ("b", None), ("c", Some(257)), ("d", Some(769))]
            .map(|(name, index)| member(name, index, "::1"));
        let reached =
            |own: &Member, has_bridges| [&plain, &other, &db, &gateway].map(|far| must_reach(own, far, has_bridges));
        assert_eq!(reached(&plain, false), [false; 4]);
        assert_eq!(reached(&plain, true), [false, false, false, true]);
        assert_eq!(reached(&db, true), [false, false, false, true]);
        assert_eq!(reached(&gateway, true), [true, true, true, false]);
    }

    #[test]
    fn a_node_is_not_believed_for_another_nodes_address_or_a_private_one_that_its_pods_claim() {
        let nodes = vec![
            member("gateway", Some(769), "10.0.0.1"),
            member("liar", None, "10.0.0.2"),
            member("web", None, "10.0.0.3"),
        ];
        let pods = json!({"nodes": {"liar": ["10.244.0.7", "10.0.0.1", "10.0.0.3", "fd00:6d16:101::1388", "fe80::fd01:0:0:1"]}});
        let inputs = Inputs { bridged_pods: Some(Arc::new(from_value(pods).unwrap())), ..Inputs::default() };
        let fabric = Fabric { nodes, ..Fabric::default() };
        let believed =
            BridgedAddresses::new(&inputs, &fabric, &fabric.nodes[0]).of(&fabric.nodes[1], AddressPlan::new("dev"));
        assert_eq!(json!(believed), json!(["10.0.0.2", "10.244.0.7"]));
    }
}
