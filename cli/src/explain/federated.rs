//! What a host on the far side of a bridge reaches through the tunnel.

use std::net::IpAddr;
use std::time::SystemTime;

use kube::ResourceExt;
use postern_crds::service::{MAX_EXPOSED_PORTS, count_ports, service_ports};
use postern_policy::Caller;
use postern_policy::egress::{Allowlist, Rule};

use super::answer::{Layer, Step};
use super::caller::{Standing, Subject, not_in_force};
use crate::inventory::{Inventory, named};

pub fn subject(inventory: &Inventory, peer: &str, source: IpAddr, notes: &mut Vec<String>) -> Subject {
    let bridges = inventory.bridges();
    let mut tunnels = bridges.of_peer(peer).iter().filter_map(|bridge| Some((bridge, bridge.tunnel.as_ref()?)));
    let holding = tunnels.clone().find(|(bridge, _)| bridge.carries(Some(source)));
    let holding = holding.or_else(|| tunnels.find(|(_, tunnel)| tunnel.remote_cidrs.contains(source)));
    let (mut rules, mut doubts) = (Vec::new(), Vec::new());
    let mut open = |namespace: &str, service: &str, by: String| {
        let ports = named(&inventory.services, namespace, service).map(service_ports).unwrap_or_default();
        if count_ports(&ports) > MAX_EXPOSED_PORTS {
            return notes.push(format!("the Service {namespace}/{service} has more than {MAX_EXPOSED_PORTS} ports"));
        }
        notes.extend(ports.is_empty().then(|| format!("no ClusterIP is known for the Service {namespace}/{service}")));
        let name = format!("{by} opens the Service {namespace}/{service}");
        rules.extend(ports.iter().map(|port| Rule { name: name.clone(), ..port.rule() }));
    };
    let gate = match holding {
        None => {
            Step::new(Layer::Bridge, false, format!("no bridge of {peer} has {source} in its tunnel's remoteCidrs"))
        }
        Some((bridge, tunnel)) => {
            for service in &tunnel.ingress {
                open(&service.namespace, &service.name, "the bridge's ingress".into());
            }
            let object = inventory.bridges.iter().find(|it| it.name_any() == bridge.name);
            doubts.extend(object.and_then(|it| not_in_force(inventory, it, it.status.as_ref().map(|it| &it.common))));
            let grants = inventory.grants.iter().filter_map(|object| Some((object, object.grant().ok()?)));
            let usable = grants.filter(|(_, grant)| {
                grant.is_live(SystemTime::now())
                    && !inventory.is_exempt(&grant.namespace)
                    && grant.may_use(bridge)
                    && grant.sources_behind(tunnel).contains(source)
            });
            for (object, grant) in usable {
                if let Some(service) = grant.direct_service() {
                    open(&grant.namespace, service, format!("FederationGrant/{}", grant.name));
                    doubts.extend(not_in_force(inventory, object, object.status.as_ref().map(|it| &it.common)));
                }
            }
            let why = bridge.fault.clone().unwrap_or_else(|| format!("it is {}", bridge.state));
            Step::new(Layer::Bridge, bridge.is_active(), why).by(format!("NetworkBridge/{}", bridge.name), None)
        }
    };
    notes.append(&mut doubts);
    let allowlist = Some(Allowlist { rules });
    Subject { caller: Caller::federated(peer), allowlist, standing: Standing::Subject, gate: Some(gate) }
}
