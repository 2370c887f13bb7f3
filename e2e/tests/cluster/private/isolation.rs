//! Who reaches a private address, and who may send from one.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use postern_e2e::cluster::{self, on_host};
use postern_e2e::protocol::{Outcome, Protocol, Style};
use postern_e2e::{Caller, Tenant, Visitor};
use serde_json::json;

use super::{Estate, address_on, hears_more_than, server_on, spec};
use crate::LISTED;

#[test]
fn only_the_tenant_and_system_users_reach_its_address_from_any_node() -> Result<()> {
    let _turn = cluster::shared();
    let (owner, other) = (Estate::new("owner")?, Estate::new("neighbour")?);
    for node in ["web-1", "db-1"] {
        let (own_pod, other_pod) = (owner.tenant.pod(node, node)?, other.tenant.pod(node, node)?);
        own_pod.comes_to_reach([owner.database])?;
        other_pod.comes_to_reach([other.database])?;
        for caller in [owner.user(node)?, Caller::on_host(node, 0)?, Caller::on_host(node, 999)?] {
            caller.reaches([owner.database])?;
            caller.expect(Outcome::Connected, Protocol::Udp, owner.database)?;
        }

        let before = owner.server.received()?;
        for caller in [&*other_pod, &other.user(node)?, &Caller::on_host(node, 1000)?] {
            caller.is_refused([owner.database])?;
            caller.expect(Outcome::Refused, Protocol::Udp, owner.database)?;
        }
        owner.server.has_heard_nothing_since(before)?;
    }
    Ok(())
}

#[test]
fn a_host_outside_the_cluster_reaches_the_node_and_not_the_tenants_address_on_it() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, visitor) = (Estate::new("stranger")?, Visitor::new()?);
    let (node, stranger) = (cluster::node_addresses("db-1")?[1], visitor.caller()?);
    visitor.shell(&format!("ip route add {} via {node}", estate.database.ip()))?;
    stranger.comes_to_reach(estate.server.at([node]))?;

    let before = estate.server.received()?;
    stranger.is_refused([estate.database])?;
    estate.server.has_heard_nothing_since(before)
}

#[test]
fn a_tenants_own_address_does_not_lead_to_another_tenants_server_that_listens_on_every_address() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, foreign) = (Estate::new("wildcard")?, server_on("db-1")?);
    let (user, pod) = (estate.user("web-1")?, estate.tenant.pod("web", "web-1")?);
    let callers = [&user, &*pod, &estate.user("db-1")?];
    let target = estate.list("db-1", &foreign)?;
    callers.iter().try_for_each(|caller| caller.comes_to_reach([target]))?;

    estate.object.enforce(spec(&estate.tenant, &[("echo", "db-1", estate.server.port)]))?;
    let before = foreign.received()?;
    for caller in callers {
        caller.is_refused([target])?;
        caller.reaches([estate.database])?;
    }
    foreign.has_heard_nothing_since(before)
}

#[test]
fn a_tenant_sends_from_its_own_address_and_not_from_anothers() -> Result<()> {
    let _turn = cluster::shared();
    // A cloud's network would itself drop these on their way to any host but a visitor in the sender's subnet.
    let (victim, tenant, visitor) = (Estate::new("victim")?, Tenant::new("binder")?, Visitor::new()?);
    let server = server_on(&visitor.name)?;
    let (user, [target]) = (Caller::on_host("gateway-1", tenant.uid)?, server.at([visitor.ipv6_address()?]));
    let stolen = address_on("gateway-1", &victim.tenant)?;
    user.forge(stolen, target)?;
    hears_more_than(&server, 0)?;

    let (_object, _) = tenant.claim_uid("gateway-1")?;
    user.forge(address_on("gateway-1", &tenant)?, target)?;
    hears_more_than(&server, 1)?;
    let before = [server.received()?, victim.server.received()?];
    for target in [target, victim.database] {
        let error = user.forge(stolen, target).expect_err("the datagram was sent");
        assert!(error.to_string().contains("Operation not permitted"), "{error}");
    }
    server.has_heard_nothing_since(before[0])?;
    victim.server.has_heard_nothing_since(before[1])
}

#[test]
fn a_pod_gains_nothing_by_sending_from_a_tenants_address() -> Result<()> {
    let _turn = cluster::shared();
    let (victim, forger) = (Estate::new("posed")?, Estate::new("poser")?);
    let pod = forger.tenant.pod("web", "web-1")?;
    pod.comes_to_reach([forger.database])?;
    pod.forge(pod.addresses[1], forger.database)?;
    hears_more_than(&forger.server, 1)?;
    victim.user("web-1")?.reaches([victim.database])?;

    let before = victim.server.received()?;
    for source in [address_on("web-1", &victim.tenant)?, "fd00:6d16::1".parse()?] {
        pod.forge(source, victim.database)?;
    }
    pod.flow(Protocol::Udp, Style::Steady, forger.database)?.carries_on_for(Duration::from_millis(500))?;
    victim.server.has_heard_nothing_since(before)
}

#[test]
fn an_egress_rule_leaves_the_tenants_own_addresses_open_to_it() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("within")?;
    let (user, pod) = (estate.user("web-1")?, estate.tenant.pod("web", "web-1")?);
    let by_node = SocketAddr::new(cluster::node_addresses("db-1")?[1], estate.server.port);
    user.reaches([by_node])?;
    estate.tenant.allow("listed", json!({"cidrs": LISTED}))?;
    user.is_refused([by_node])?;
    user.reaches([estate.database])?;
    pod.comes_to_reach([estate.database])?;
    on_host("web-1", &["busybox", "ping", "-c1", "-W5", &estate.database.ip().to_string()]).map(drop)
}
