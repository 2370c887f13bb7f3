//! The bridges whose ranges belong to their tunnels, and who may send into them.

use postern_compiler::{Contribution, Kind};
use postern_crds::internal::TunnelContent;
use postern_policy::Crossing;
use postern_policy::federation::{Bridge, BridgeState};

use super::answer::{Layer, Step};
use crate::inventory::Inventory;

#[derive(Debug)]
pub struct Tunnels<'a>(Vec<(&'a Bridge, &'a TunnelContent)>);

impl<'a> Tunnels<'a> {
    pub fn of(inventory: &'a Inventory) -> Self {
        let compilation = inventory.compilation();
        let mut tunnels = Vec::new();
        for object in &inventory.bridges {
            let Some(compiled) = compilation.object(Kind::Bridge, object) else { continue };
            let mut of_peer = compilation.preview.bridges.of_peer(&object.spec.peer).iter();
            // In a cluster the fault may be one that only the operator could find.
            if let Contribution::Bridge(tunnel) = &compiled.contribution
                && let Some(bridge) = of_peer.find(|it| it.name == compiled.id.key.name && it.fault.is_none())
            {
                tunnels.push((bridge, &**tunnel));
            }
        }
        Self(tunnels)
    }

    /// A tunnel that no gateway holds admits nobody, so that nothing meant for it leaves in the clear.
    pub fn crossings(&self) -> Vec<Crossing<'a>> {
        let crossing = |&(bridge, tunnel): &(&'a Bridge, &'a TunnelContent)| Crossing {
            bridge: &bridge.name,
            remote: &tunnel.remote,
            senders: if tunnel.holder.is_some() { &tunnel.senders } else { &[] },
        };
        self.0.iter().map(crossing).collect()
    }

    pub fn step(&self, (name, admitted): (&str, bool)) -> Step {
        let why = match self.0.iter().find(|(bridge, _)| bridge.name == name) {
            _ if admitted => "the address is behind it, and the tenant is among its senders".into(),
            Some((bridge, _)) if bridge.state != BridgeState::Active => {
                format!("the address is behind it, and it is {}", bridge.state)
            }
            Some((_, tunnel)) if tunnel.holder.is_none() => "the address is behind it, and it has no gateway".into(),
            _ => "the address is behind it, and only its senders' pods and users may call there".into(),
        };
        Step::new(Layer::Bridge, admitted, why).by(format!("NetworkBridge/{name}"), None)
    }
}
