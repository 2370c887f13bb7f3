//! Whom a rule binds, and what it leaves them.

use anyhow::{Result, ensure};
use postern_e2e::protocol::Outcome::{Connected, Refused};
use postern_e2e::protocol::Protocol::{Tcp, Udp};
use postern_e2e::{Caller, Server, Tenant, cluster};
use serde_json::json;

use crate::{ALSO_LISTED, LISTED, UNLISTED};

#[test]
fn a_rule_confines_its_tenants_uid_and_leaves_root_and_other_users_alone() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("uid")?, Server::outside()?);
    let object = tenant.object();
    object.enforce(json!({"uid": 5000}))?;
    let user = Caller::on_host("db-1", 5000)?;
    user.reaches(server.at(UNLISTED))?;

    let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
    confined_to_listed(&user, &server)?;
    for uid in [0, 999, 5001] {
        Caller::on_host("db-1", uid)?.reaches(server.at(UNLISTED))?;
    }

    rule.delete()?;
    user.comes_to_reach(server.at(UNLISTED))
}

fn confined_to_listed(caller: &Caller, server: &Server) -> Result<()> {
    for protocol in [Tcp, Udp] {
        for target in server.at(LISTED) {
            caller.expect(Connected, protocol, target)?;
        }
        let before = server.received()?;
        for target in server.at(UNLISTED) {
            caller.expect(Refused, protocol, target)?;
        }
        server.has_heard_nothing_since(before)?;
    }
    Ok(())
}

#[test]
fn a_uid_is_the_tenants_only_on_the_nodes_that_it_selects() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("selector")?, Server::outside()?);
    let object = tenant.object();
    object.enforce(json!({"uid": tenant.uid, "nodeSelector": {"matchLabels": {"kubernetes.io/hostname": "db-1"}}}))?;
    let (selected, elsewhere) = (Caller::on_host("db-1", tenant.uid)?, Caller::on_host("web-1", tenant.uid)?);
    selected.reaches(server.at(UNLISTED))?;

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    selected.is_refused(server.at(UNLISTED))?;
    elsewhere.reaches(server.at(UNLISTED))
}

#[test]
fn the_node_itself_and_its_loopback_are_not_exempt() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("node")?;
    let server = Server::start(Caller::on_host("db-1", 0)?, 0)?;
    let node = server.at(cluster::node_addresses("db-1")?);
    let loopback = server.at(["127.0.0.1".parse()?, "::1".parse()?]);
    let pod = tenant.pod("web", "db-1")?;
    let (_object, user) = tenant.claim_uid("db-1")?;
    pod.comes_to_reach(node)?;
    user.reaches([node, loopback].concat())?;

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    pod.is_refused(node)?;
    user.is_refused([node, loopback].concat())
}

#[test]
fn ports_narrow_a_rule_and_a_rule_without_them_passes_icmp_too() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("ports")?;
    let pod = tenant.pod("web", "cache-1")?;
    let ports = [7443, 8079, 8080, 8090, 8091];
    let _servers = ports
        .map(|port| Server::start(Caller::on_host("outside", 0)?, port))
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    let at = |port| LISTED.map(|address| std::net::SocketAddr::new(address, port));
    let ping = |address: std::net::IpAddr| pod.exec(&["ping", "-c1", "-W1", &address.to_string()]);
    pod.comes_to_reach(ports.into_iter().flat_map(at))?;
    LISTED.into_iter().try_for_each(|address| ping(address).map(drop))?;

    let narrowed = json!([{"port": 7443}, {"port": 8080, "endPort": 8090, "protocol": "TCP"}]);
    tenant.allow("narrow", json!({"cidrs": LISTED, "ports": narrowed}))?;
    tenant.allow("wide", json!({"cidrs": ALSO_LISTED}))?;

    pod.reaches([at(7443), at(8080), at(8090)].concat())?;
    pod.is_refused([at(8079), at(8091)].concat())?;
    for family in 0..2 {
        pod.expect(Connected, Udp, at(7443)[family])?;
        pod.expect(Refused, Udp, at(8080)[family])?;
        ping(ALSO_LISTED[family])?;
        ensure!(ping(LISTED[family]).is_err(), "a rule with ports passed ICMP to {}", LISTED[family]);
    }
    Ok(())
}

#[test]
fn a_cluster_ip_and_its_endpoint_get_the_same_verdict() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, provider) = (Tenant::new("client")?, Tenant::new("provider")?);
    let (pod, backend) = (tenant.pod("web", "web-1")?, provider.pod("api", "db-1")?);
    let server = backend.serve()?;
    let cluster_ips = provider.expose(&backend, server.port)?;
    let (service, endpoint) = (server.at(cluster_ips), server.at(backend.addresses));
    let both = [service, endpoint].concat();
    pod.comes_to_reach(&both)?;

    let rule = tenant.allow("api", json!({"cidrs": LISTED}))?;
    pod.is_refused(&both)?;

    rule.enforce(json!({"cidrs": backend.addresses}))?;
    pod.reaches(&both)?;

    // These contain the Service ranges without lying inside them, and contain no pod.
    rule.enforce(json!({"cidrs": ["10.0.0.0/9", "fd00:10::/40"]}))?;
    pod.is_refused(&both)?;

    // Only a CIDR wholly inside the Service range names a ClusterIP.
    rule.enforce(json!({"cidrs": cluster_ips}))?;
    pod.reaches(service)?;
    // A socket that is given the endpoint's address looks like one that has dialled it.
    if cluster::translates_in_sockets()? { pod.reaches(endpoint) } else { pod.is_refused(endpoint) }
}

mod smoke {
    use super::*;

    #[test]
    fn a_rule_confines_its_tenants_pods_and_no_others_until_it_is_deleted() -> Result<()> {
        let _turn = cluster::shared();
        let (tenant, neighbour, server) = (Tenant::new("pods")?, Tenant::new("neighbour")?, Server::outside()?);
        let (pod, neighbours_pod) = (tenant.pod("web", "web-1")?, neighbour.pod("web", "web-1")?);
        for caller in [&pod, &neighbours_pod] {
            caller.comes_to_reach(server.at(UNLISTED))?;
        }

        let rule = tenant.allow("listed", json!({"cidrs": LISTED}))?;
        confined_to_listed(&pod, &server)?;
        neighbours_pod.reaches(server.at(UNLISTED))?;

        rule.delete()?;
        pod.comes_to_reach(server.at(UNLISTED))
    }
}
