//! What a host on the far side of a bridge reaches through the tunnel.

use std::net::IpAddr;

use kube::ResourceExt;
use postern_compiler::{CompiledObject, Contribution, Kind};
use postern_crds::internal::short_name;
use postern_crds::service::service_ports;
use postern_policy::Caller;
use postern_policy::federation::{Bridge, Grant};
use postern_policy::gateway::ServicePort;
use postern_policy::rules::{Allowlist, AllowlistRule};

use super::answer::{Layer, Step};
use super::subject::{ResolvedCaller, Standing, not_in_force, refusal};
use crate::inventory::Inventory;

pub fn subject(inventory: &Inventory, peer: &str, source: IpAddr, notes: &mut Vec<String>) -> ResolvedCaller {
    let bridges = inventory.preview().bridges.of_peer(peer);
    let has_source = |bridge: &&Bridge| bridge.tunnel.as_ref().is_some_and(|it| it.remote_cidrs.contains(source));
    let carrying = bridges.iter().filter(has_source).find(|bridge| bridge.carries(Some(source)));
    let mut rules = Vec::new();
    let gate = match carrying.or_else(|| bridges.iter().find(has_source)) {
        None => {
            Step::new(Layer::Bridge, false, format!("no bridge of {peer} has {source} in its tunnel's remoteCidrs"))
        }
        Some(bridge) => {
            rules.extend(ingress(inventory, bridge, notes));
            rules.extend(granted(inventory, bridge, source, notes));
            let why = bridge.fault.clone().unwrap_or_else(|| format!("it is {}", bridge.state));
            Step::new(Layer::Bridge, bridge.is_active(), why).by(format!("NetworkBridge/{}", bridge.name), None)
        }
    };
    let allowlist = Some(Allowlist::from_iter(rules));
    ResolvedCaller {
        caller: Caller::federated(peer),
        pod_labels: None,
        allowlist,
        standing: Standing::Governed,
        gate: Some(gate),
    }
}

fn ingress(inventory: &Inventory, bridge: &Bridge, notes: &mut Vec<String>) -> Vec<AllowlistRule> {
    let Some(object) = inventory.bridges.iter().find(|it| it.name_any() == bridge.name) else { return Vec::new() };
    notes.extend(not_in_force(inventory, object, object.status.as_ref().map(|status| &status.common)));
    let Some(compiled) = inventory.compilation().object(Kind::Bridge, object) else { return Vec::new() };
    let Contribution::Bridge(tunnel) = &compiled.contribution else { return Vec::new() };
    notes.extend(problem_note(compiled));
    tunnel.ingress.iter().map(|port| rule(inventory, port, "the bridge's ingress")).collect()
}

fn granted(inventory: &Inventory, bridge: &Bridge, source: IpAddr, notes: &mut Vec<String>) -> Vec<AllowlistRule> {
    let mut rules = Vec::new();
    for object in inventory.grants.iter().filter(|grant| grant.spec.peer == bridge.peer) {
        let Some(compiled) = inventory.compilation().object(Kind::Grant, object) else { continue };
        let could_open = |grant: Grant| grant.may_use(bridge) && grant.direct_service().is_some();
        if object.grant().is_ok_and(could_open) {
            notes.extend(problem_note(compiled));
        }
        let Contribution::Grant(paths) = &compiled.contribution else { continue };
        let status = object.status.as_ref().map(|status| &status.common);
        for path in paths.iter().filter(|path| path.bridge == short_name(&bridge.name) && path.sources.contains(source))
        {
            notes.extend(not_in_force(inventory, object, status));
            if refusal(object, status).is_none() {
                let opener = format!("FederationGrant/{}", object.name_any());
                rules.extend(path.ports.iter().map(|port| rule(inventory, port, &opener)));
            }
        }
    }
    rules
}

fn rule(inventory: &Inventory, port: &ServicePort, opener: &str) -> AllowlistRule {
    let mut named = inventory.services.iter().filter(|service| service.metadata.name.as_ref() == Some(&port.name));
    let namespace = named.find(|service| service_ports(service).contains(port)).and_then(ResourceExt::namespace);
    let name = format!("{opener} opens the Service {}/{}", namespace.unwrap_or_default(), port.name);
    AllowlistRule::new(name, (&port.rule().target).into(), None)
}

/// Says why a Service that the object names stays closed.
fn problem_note(compiled: &CompiledObject) -> Option<String> {
    let (id, problem) = (&compiled.id, compiled.problem.as_ref()?);
    Some(format!("{}/{}: {}", id.kind.resource().kind, id.key.name, problem.message))
}
