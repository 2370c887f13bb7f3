//! Where a connection really goes: from a name to its addresses, and from a Service's address to its endpoints.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use postern_policy::{Cluster, Connection, Endpoint, HostName};

use super::names::{self, Target};
use super::question::{Question, Source};
use super::services::{self, Dialled};
use crate::inventory::{Inventory, in_namespace, named, pod};

/// Whether the answer cannot do without the Services. Any other address may still be a load balancer's.
pub fn must_be_service(question: &Question, cluster: &Cluster) -> bool {
    let to = &question.to.0;
    let mut addresses = to.address.into_iter().chain(question.resolved.iter().map(|it| it.address));
    to.names.iter().any(|name| names::qualified_service(name).is_some())
        || addresses.any(|address| cluster.service_ranges.is_empty() || cluster.service_ranges.contains(address))
}

/// Every way that the connection can go. There is at least one.
pub fn connections(
    question: &Question,
    inventory: &Inventory,
    tenant: Option<&str>,
    notes: &mut Vec<String>,
) -> Result<Vec<Connection>> {
    let (to, protocol) = (&question.to.0, question.protocol.0);
    ensure!(protocol.is_some() || to.port.is_none(), "ICMP has no ports: leave the port out of {to}");
    ensure!(
        protocol.is_none() || to.port.is_some(),
        "give {to} a port (an IPv6 address then goes in [ ]), or ask about icmp"
    );
    // Only the look-ups of pods and users pass a node, which then judges them by the cluster's names.
    let resolver = if matches!(question.from, Source::Peer(_)) { None } else { tenant };
    let target = to.names.first().map(|name| Target::of(name, question, inventory, resolver, notes));
    let endpoint = |address: Option<IpAddr>, port: Option<u16>, chain: Option<&[HostName]>| {
        let looked_up = question.resolved.iter().filter(|it| Some(it.address) == address);
        let others = Vec::from_iter(looked_up.map(|it| Target::chain(&it.name, inventory, resolver)));
        let chains = chain.into_iter().chain(others.iter().map(Vec::as_slice));
        Endpoint {
            address,
            port,
            names: chains.flat_map(|it| names::standing_for(it, address, inventory, resolver)).collect(),
        }
    };
    let caller_node = match &question.from {
        Source::Pod(pod) => {
            tenant.and_then(|it| named(&inventory.pods, it, &pod.name)?.spec.as_ref()?.node_name.as_deref())
        }
        _ => None,
    };
    let mut trusted = services::trusted_addresses(inventory);
    let mut connections = Vec::new();
    for address in target.as_ref().map_or_else(|| vec![to.address], Target::addresses) {
        let dialled = endpoint(address, to.port, target.as_ref().map(|it| it.chain.as_slice()));
        let mut ends = Vec::new();
        if let Some(given) = &question.delivered_to {
            ensure!(given.0.address.is_some(), "a connection is delivered to an address, not to a name");
            ends.push(endpoint(given.0.address, given.0.port.or(to.port), None));
            // With no Service to say otherwise, the flag is taken to speak of a load balancer.
            trusted.extend(address.filter(|&it| !services::is_external_ip(inventory, it)));
        } else if let Some((address, (protocol, port))) = address.zip(protocol.zip(to.port)) {
            for end in services::behind(inventory, Dialled { address, protocol, port }, caller_node, notes) {
                ends.push(
                    end.map_or_else(|| dialled.clone(), |(address, port)| endpoint(Some(address), Some(port), None)),
                );
            }
        }
        if ends.is_empty() {
            ends.push(dialled.clone());
        }
        for delivered in ends {
            let mut own = tenant.into_iter().flat_map(|it| in_namespace(&inventory.pods, it)).flat_map(pod::addresses);
            let within_tenant = question.within_tenant || own.any(|address| Some(address) == delivered.address);
            let mut connection = Connection { protocol, dialled: dialled.clone(), delivered, within_tenant };
            inventory.cluster.hide_untrusted_translation(&mut connection, &trusted);
            connections.push(connection);
        }
    }
    Ok(connections)
}
