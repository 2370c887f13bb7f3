//! What Postern adds to the nodes' own network: private addresses, the VPN, and routes to bridges.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, kubectl, on_host};
use postern_e2e::{Caller, Tenant, within};
use serde_json::json;

use super::outcome::{Network, Outcome};
use super::scene::{Scene, echo_at};
use super::{FAR, NEAR, TIMEOUT};
use crate::bridges::{Dialler, Partner};
use crate::private::{listed_address, server_on, spec};
use crate::vpn::Laptop;

pub fn carry_private_addresses(network: &Network) -> Result<()> {
    let (tenant, server) = (Tenant::new("private")?, server_on(FAR)?);
    let object = tenant.object();
    object.apply(spec(&tenant, &[("echo", FAR, server.port)]))?;
    let (user, root, stranger) =
        (Caller::on_host(NEAR, tenant.uid)?, Caller::on_host(NEAR, 0)?, Caller::on_host(NEAR, 1000)?);
    let outcome = network.outcome_of(&object)?;
    for caller in [&user, &root, &stranger] {
        caller.reaches(server.at(cluster::node_addresses(FAR)?))?;
    }
    if outcome == Outcome::Enforced {
        let private = [SocketAddr::new(listed_address(&object, 0)?, server.port)];
        user.reaches(private)?;
        root.reaches(private)?;
        stranger.is_refused(private)?;
        Laptop::new(&tenant, "laptop")?.reaches(private)?;
    }
    Ok(())
}

/// The gateway must know a sender on another node by more than that node's `podCIDRs`, which may be empty.
pub fn carry_a_bridge(scene: &Scene) -> Result<()> {
    let (partner, sender) = (Partner::new(&scene.neighbour)?, &scene.far_neighbour);
    let ingress = json!([{"namespace": scene.tenant.name, "service": scene.far_sibling.name}]);
    partner.bridge.enforce(partner.spec("Active", json!({"senders": [scene.neighbour.name], "ingress": ingress})))?;
    let ranges = Vec::from_iter(sender.addresses.iter().chain(&scene.own_service).map(ToString::to_string));
    partner.start_for(Dialler::Partner, &Vec::from_iter(ranges.iter().map(String::as_str)))?;
    let server = server_on(&partner.host.name)?;
    within(TIMEOUT, || sender.reaches(server.at(partner.addresses(1))))?;
    within(TIMEOUT, || partner.reaches(echo_at(scene.own_service)))
}

/// Other programs take a global address on the link of the default route for the node's own.
pub fn have_no_address_of_ours_on_the_uplink() -> Result<()> {
    for node in [NEAR, FAR] {
        let ours = on_host(node, &["ip", "-brief", "address", "show", "dev", "eth0", "to", "fd00:6d16::/32"])?;
        ensure!(ours.trim().is_empty(), "{node} has {}", ours.trim());
    }
    Ok(())
}

/// flanneld looks for its node's address when it starts, and announces it in an annotation.
pub fn keep_their_address_in_flannel() -> Result<()> {
    const ANNOTATION: &str = "flannel.alpha.coreos.com/public-ipv6";
    let stopped = cluster::stop_service(NEAR, "flanneld")?;
    // flanneld writes its annotations again only if one of them is not as it wants.
    kubectl(&["annotate", "node", NEAR, &format!("{ANNOTATION}-")])?;
    drop(stopped);
    let announced = within(TIMEOUT, || {
        let node = cluster::get(&["node", NEAR])?;
        Ok(cluster::text(&node["metadata"]["annotations"][ANNOTATION])?.to_owned())
    })?;
    let own = cluster::node_addresses(NEAR)?[1];
    ensure!(announced == own.to_string(), "flannel announces {announced} for {NEAR}, whose address is {own}");
    Ok(())
}
