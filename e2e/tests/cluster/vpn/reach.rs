//! What a peer reaches, and what it does not.

use anyhow::Result;
use postern_e2e::protocol::{Outcome, Protocol, Style};
use postern_e2e::{Caller, Object, Server, Tenant, cluster, eventually};
use serde_json::json;

use super::{Laptop, expose, service};
use crate::private::{Estate, hears_more_than, server_on};
use crate::{LISTED, SECOND};

#[test]
fn a_peer_reaches_neither_another_tenants_address_nor_its_service_even_from_a_forged_source() -> Result<()> {
    let _turn = cluster::shared();
    let (ours, theirs) = (Estate::new("ours")?, Estate::new("theirs")?);
    let (_pod, web, cluster_ips) = service(&theirs.tenant, "web", "web-1")?;
    expose(&theirs.tenant, "web", true)?;
    let (intruder, owner) = (Laptop::new(&ours.tenant, "laptop")?, Laptop::new(&theirs.tenant, "laptop")?);
    owner.comes_to_reach(cluster_ips)?;
    owner.forge(owner.addresses()?[1], theirs.database)?;
    hears_more_than(&theirs.server, 0)?;
    owner.reaches([theirs.database])?;
    let clock = intruder.flow(Protocol::Udp, Style::Steady, ours.database)?;

    let before = [theirs.server.received()?, web.received()?];
    intruder.is_refused([theirs.database].into_iter().chain(cluster_ips))?;
    intruder.expect(Outcome::Refused, Protocol::Udp, theirs.database)?;
    intruder.expect(Outcome::Refused, Protocol::Udp, cluster_ips[0])?;
    intruder.forge(owner.addresses()?[1], theirs.database)?;
    clock.carries_on_for(SECOND / 2)?;
    theirs.server.has_heard_nothing_since(before[0])?;
    web.has_heard_nothing_since(before[1])
}

#[test]
fn a_peer_reaches_no_other_peer_no_port_of_the_gateway_no_web_node_and_nothing_outside() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, outside) = (Estate::new("confined")?, Server::outside()?);
    let (laptop, neighbour) = (Laptop::new(&estate.tenant, "one")?, Laptop::new(&estate.tenant, "two")?);
    let (on_gateway, on_neighbour, on_web) =
        (server_on("gateway-1")?, server_on(&neighbour.host.name)?, server_on("web-1")?);
    let (gateway, user) = (cluster::node_addresses("gateway-1")?, estate.user("db-1")?);
    neighbour.reaches([estate.database].into_iter().chain(on_neighbour.at(neighbour.addresses()?)))?;
    laptop.comes_to_reach(on_gateway.at(gateway).into_iter().chain(outside.at(LISTED)))?;
    let transit = on_gateway.at(["fd00:6d16::301".parse()?]);
    let in_tunnel = [10, 250, 0, 0].into();
    Caller::on_host("db-1", 0)?.reaches(transit)?;
    Caller::on_host("gateway-1", 0)?.reaches(on_gateway.at([in_tunnel]))?;

    // Not the IPv4 address of the gateway, which carries the tunnel itself.
    laptop.host.route_into_tunnel([gateway[1], neighbour.addresses()?[0]].into_iter().chain(LISTED))?;
    for (node, server) in [("gateway-1", &on_gateway), ("web-1", &on_web)] {
        let listed = estate.list(node, server)?;
        user.reaches([listed])?;
        laptop.is_refused([listed])?;
    }
    let servers = [&on_gateway, &on_neighbour, &outside];
    let before = servers.map(Server::received);
    laptop.is_refused(on_gateway.at([gateway[1], in_tunnel]).into_iter().chain(transit))?;
    laptop.is_refused(on_neighbour.at(neighbour.addresses()?).into_iter().chain(outside.at(LISTED)))?;
    laptop.reaches([estate.database])?;
    servers.into_iter().zip(before).try_for_each(|(server, before)| server.has_heard_nothing_since(before?))
}

#[test]
fn a_peer_reaches_only_listed_ports_and_only_services_while_they_are_exposed() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, foreign) = (Estate::new("exposed")?, server_on("db-1")?);
    let (pod, web, cluster_ips) = service(&estate.tenant, "web", "gateway-1")?;
    let laptop = Laptop::new(&estate.tenant, "laptop")?;
    let target = estate.list("db-1", &foreign)?;
    expose(&estate.tenant, "web", true)?;
    laptop.comes_to_reach([target].into_iter().chain(cluster_ips))?;
    laptop.host.route_into_tunnel(pod.addresses)?;
    laptop.is_refused(web.at(pod.addresses))?;

    expose(&estate.tenant, "web", false)?;
    estate.list("db-1", &estate.server)?;
    eventually(|| laptop.is_refused(cluster_ips))?;
    laptop.is_refused([target])?;
    laptop.reaches([estate.database])
}

#[test]
fn pods_on_the_gateway_node_send_and_receive_as_on_any_other_and_reach_no_peer() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, tenant, outside) = (Estate::new("busy")?, Tenant::new("bystander")?, Server::outside()?);
    let laptop = Laptop::new(&estate.tenant, "laptop")?;
    let tunnelled = laptop.flow(Protocol::Tcp, Style::Steady, estate.database)?;
    let ((near, server, cluster_ips), far) = (service(&tenant, "near", "gateway-1")?, tenant.pod("far", "web-1")?);
    near.comes_to_reach(outside.at(LISTED))?;
    far.comes_to_reach(server.at(near.addresses).into_iter().chain(cluster_ips))?;

    let on_laptop = server_on(&laptop.host.name)?;
    laptop.host.route_into_tunnel(near.addresses)?;
    laptop.reaches(on_laptop.at(laptop.addresses()?))?;
    let before = on_laptop.received()?;
    near.expect(Outcome::Refused, Protocol::Udp, on_laptop.at(laptop.addresses()?)[0])?;
    near.is_refused(on_laptop.at(laptop.addresses()?))?;
    on_laptop.has_heard_nothing_since(before)?;
    tunnelled.ends_without_loss()
}

#[test]
fn a_forwarding_policy_tells_peers_apart_by_name_and_by_fingerprint_and_can_cut_them() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, second) = (Estate::new("governed")?, server_on("cache-1")?);
    let (tenant, cache) = (&estate.tenant, estate.list("cache-1", &second)?);
    let (denied, other) = (Laptop::new(tenant, "denied")?, Laptop::new(tenant, "other")?);
    let doomed = denied.flows(Style::Steady, [cache])?;
    let spared = other.flow(Protocol::Tcp, Style::Steady, estate.database)?;

    let by_name = json!(format!("peer:{}/denied", tenant.name));
    for principal in [by_name, denied.peer.status()?["fingerprint"].take()] {
        let target = json!({"ports": [{"port": second.port}]});
        let rule = json!({"name": "no-cache", "action": "Deny", "target": target, "principals": [principal],
            "transports": ["WireGuard"]});
        let _policy =
            tenant.govern("peers", json!({"default": "Allow", "existingConnections": "Cut", "rules": [rule]}))?;
        super::stops_within_a_second(&doomed, &second, &spared)?;
        denied.is_refused([cache])?;
        denied.reaches([estate.database])?;
        other.reaches([cache])?;
        estate.user("web-1")?.reaches([cache])?;
    }
    spared.ends_without_loss()
}

#[test]
fn past_256_exposed_ports_the_youngest_service_stays_closed_and_the_peer_says_so() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("many-ports")?;
    let (tenant, laptop) = (&estate.tenant, Laptop::new(&estate.tenant, "laptop")?);
    let pod = tenant.pod("web", "web-1")?;
    let server = pod.serve()?;
    let expose = |name: &str, count: u16| {
        let ports =
            (1..=count).map(|port| json!({"name": format!("p{port}"), "port": port, "targetPort": server.port}));
        let service = tenant.service(name, json!({"selector": {"app": "web"}, "ports": Vec::from_iter(ports)}))?;
        tenant.kubectl(&["label", "--overwrite", "service", name, "postern.dev/expose=true"])?;
        anyhow::Ok(format!("{}:{count}", cluster::text(&service["spec"]["clusterIP"])?))
    };
    let (older, younger) = (expose("a", 2)?, expose("b", 254)?);
    laptop.comes_to_reach([&older, &younger])?;

    expose("b", 255)?;
    let status = laptop.peer.wait_until_not_ready("NotEnforced")?;
    assert!(
        cluster::text(&Object::condition(&status, "Ready")["message"])?.contains("Service b is not exposed"),
        "{status}"
    );
    assert_eq!(Object::condition(&status, "Active")["status"], "True");
    eventually(|| laptop.is_refused([&younger]))?;
    laptop.reaches([&older])
}
