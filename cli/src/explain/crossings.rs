//! The bridges whose ranges belong to their tunnels, and who may send into them.

use std::cell::LazyCell;

use kube::ResourceExt;
use postern_policy::federation::BridgeState;
use postern_policy::{Cidr, CidrList, Crossing};

use super::answer::{Layer, Step};
use crate::inventory::{Inventory, pod};

#[derive(Debug)]
struct Claim {
    bridge: String,
    state: BridgeState,
    remote: CidrList,
    senders: Vec<String>,
}

#[derive(Debug)]
pub struct Claims(Vec<Claim>);

impl Claims {
    /// A bridge that is Proposed or at fault changes no traffic. A Suspended or Revoked one admits nobody, so that
    /// nothing meant for its tunnel leaves in the clear; a Revoked one only where the addresses are nobody else's.
    pub fn of(inventory: &Inventory) -> Self {
        let bridges = inventory.bridges();
        let tunnels = inventory.bridges.iter().filter_map(|object| {
            let bridge = bridges.of_peer(&object.spec.peer).iter().find(|it| it.name == object.name_any())?;
            Some((bridge, bridge.tunnel.as_ref()?))
        });
        let unrevoked = tunnels.clone().filter(|(bridge, _)| bridge.state != BridgeState::Revoked);
        let taken = unrevoked.flat_map(|(_, tunnel)| tunnel.remote_cidrs.iter());
        let pods = inventory.pods.iter().flat_map(pod::addresses).map(Cidr::from);
        let own = inventory.cluster.service_ranges.iter().chain(inventory.cluster.private.map(|plan| plan.whole()));
        let taken = LazyCell::new(|| Vec::from_iter(taken.chain(own).chain(pods)));
        let claiming = tunnels.filter(|(bridge, _)| bridge.fault.is_none() && bridge.state != BridgeState::Proposed);
        let claims = claiming.map(|(bridge, tunnel)| {
            let is_kept =
                |range: &Cidr| bridge.state != BridgeState::Revoked || !taken.iter().any(|it| it.overlaps(*range));
            Claim {
                bridge: bridge.name.clone(),
                state: bridge.state,
                remote: tunnel.remote_cidrs.iter().filter(is_kept).collect(),
                senders: if bridge.is_active() { tunnel.senders.clone() } else { Vec::new() },
            }
        });
        Self(claims.collect())
    }

    pub fn crossings(&self) -> Vec<Crossing<'_>> {
        self.0.iter().map(|it| Crossing { bridge: &it.bridge, remote: &it.remote, senders: &it.senders }).collect()
    }

    pub fn step(&self, (bridge, admitted): (&str, bool)) -> Step {
        let why = match self.0.iter().find(|claim| claim.bridge == bridge).map(|claim| claim.state) {
            _ if admitted => "the address is behind it, and the tenant is among its senders".into(),
            Some(state) if state != BridgeState::Active => format!("the address is behind it, and it is {state}"),
            _ => "the address is behind it, and only its senders' pods and users may call there".into(),
        };
        Step::new(Layer::Bridge, admitted, why).by(format!("NetworkBridge/{bridge}"), None)
    }
}
