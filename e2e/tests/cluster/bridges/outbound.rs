//! From the cluster into a bridge.

use std::net::SocketAddr;

use anyhow::Result;
use postern_e2e::cluster;
use postern_e2e::protocol::{Outcome, Protocol, Style};
use postern_e2e::{Caller, Server, Tenant, dns};
use serde_json::json;

use super::{Dialler, PORT, Partner, pod_ranges};
use crate::private::{sees_client, server_on};
use crate::vpn::lists_cleanly;

#[test]
fn only_senders_open_connections_into_a_bridge_and_they_keep_their_addresses() -> Result<()> {
    let _turn = cluster::shared();
    let (sender, other) = (Tenant::new("sender")?, Tenant::new("no-sender")?);
    let partner = Partner::connected(&sender, json!({"senders": [sender.name, other.name]}))?;
    let server = server_on(&partner.host.name)?;
    let targets = server.at(partner.addresses(1));
    let pods = |tenant: &Tenant| anyhow::Ok([tenant.pod("far", "web-1")?, tenant.pod("near", "gateway-1")?]);
    let (own_pods, other_pods) = (pods(&sender)?, pods(&other)?);
    let ((_own, own_user), (_other, other_user)) = (sender.claim_uid("web-1")?, other.claim_uid("web-1")?);
    let allowed = [&*own_pods[0], &*own_pods[1], &own_user];
    let refused = [&*other_pods[0], &*other_pods[1], &other_user];
    allowed.iter().chain(&refused).try_for_each(|caller| caller.comes_to_reach(targets))?;
    for pod in &own_pods {
        let _flows = pod.flows(Style::Quiet, targets)?;
        pod.addresses.into_iter().try_for_each(|source| sees_client(&partner.host.name, &server, source))?;
    }

    partner.bridge.enforce(partner.spec("Active", json!({"senders": [sender.name]})))?;
    let before = server.received()?;
    for caller in refused.into_iter().chain([&Caller::on_host("web-1", 0)?, &Caller::on_host("gateway-1", 0)?]) {
        caller.is_refused(targets)?;
        caller.expect(Outcome::Refused, Protocol::Udp, targets[0])?;
    }
    server.has_heard_nothing_since(before)?;
    allowed.iter().try_for_each(|caller| caller.reaches(targets))?;
    ["web-1", "gateway-1"].into_iter().try_for_each(|node| lists_cleanly(node, "inet federation").map(drop))
}

#[test]
fn the_cluster_dials_a_partner_by_name_and_nothing_leaves_in_the_clear_once_the_bridge_has_been_active() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, outside) = (Tenant::new("dialling")?, Server::outside()?);
    let (partner, pod) = (Partner::new(&tenant)?, tenant.pod("web", "db-1")?);
    let server = Server::start(partner.host.caller()?, outside.port)?;
    let (targets, name) = (server.at(partner.addresses(1)), format!("{}.example", tenant.name));
    dns::publish(&name, &dns::record([partner.host.address.into()]))?;
    let tunnel = json!({"senders": [tenant.name], "endpoint": format!("{name}:{PORT}")});
    partner.bridge.enforce(partner.spec("Proposed", tunnel))?;
    partner.start(Dialler::Cluster)?;
    pod.comes_to_reach(targets)?;
    assert_eq!(server.received()?.connections, 0, "a Proposed bridge has carried traffic");

    let in_the_clear = outside.received()?;
    partner.move_to("Active")?;
    pod.comes_to_reach(targets)?;
    partner.move_to("Suspended")?;
    pod.is_refused(targets)?;
    partner.bridge.patch(json!({"tunnel": {"endpoint": partner.endpoint()}}))?;
    partner.move_to("Active")?;
    pod.comes_to_reach(targets)?;
    partner.move_to("Revoked")?;
    pod.is_refused(targets)?;
    outside.has_heard_nothing_since(in_the_clear)?;

    partner.bridge.delete()?;
    pod.comes_to_reach(targets)?;
    assert_ne!(outside.received()?, in_the_clear);
    Ok(())
}

#[test]
fn a_node_port_on_the_gateway_lets_no_other_namespace_into_a_bridge() -> Result<()> {
    let _turn = cluster::shared();
    let (sender, other) = (Tenant::new("port-sender")?, Tenant::new("port-stranger")?);
    let partner = Partner::new(&sender)?;
    partner.bridge.enforce(partner.spec("Active", json!({"senders": [sender.name]})))?;
    // kube-proxy gives a node port's connections the gateway's own address.
    let gateway = cluster::node_addresses("gateway-1")?[0];
    partner.start_for(Dialler::Partner, &[&gateway.to_string(), pod_ranges()?[0]])?;
    let server = server_on(&partner.host.name)?;
    let node_port = SocketAddr::new(gateway, sender.node_port_to("partner", server.at(partner.addresses(1))[0])?);
    let (near, far) = (sender.pod("near", "gateway-1")?, other.pod("far", "web-1")?);
    near.comes_to_reach([node_port])?;

    let before = server.received()?;
    far.is_refused([node_port])?;
    Caller::on_host("db-1", 0)?.is_refused([node_port])?;
    server.has_heard_nothing_since(before)
}
