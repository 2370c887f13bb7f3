//! What a restricted tenant keeps without any rule saying so.

use anyhow::{Result, ensure};
use postern_e2e::{Caller, Server, Tenant, cluster, dns};
use serde_json::json;

use crate::{LISTED, UNLISTED};

#[test]
fn traffic_within_a_tenant_is_not_egress_but_traffic_to_another_tenant_is() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, neighbour) = (Tenant::new("within")?, Tenant::new("neighbour")?);
    let (pod, stranger) = (tenant.pod("web", "web-1")?, neighbour.pod("web", "web-1")?);
    let strangers_server = stranger.serve()?;
    pod.comes_to_reach(strangers_server.at(stranger.addresses))?;

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    pod.is_refused(strangers_server.at(stranger.addresses))?;
    for (name, node) in [("near", "web-1"), ("far", "db-1")] {
        let sibling = tenant.pod(name, node)?;
        let server = sibling.serve()?;
        pod.comes_to_reach(server.at(sibling.addresses))?;
        pod.comes_to_reach(server.at(tenant.expose(&sibling, server.port)?))?;
    }
    Ok(())
}

#[test]
fn a_restricted_tenant_still_answers_connections_from_others() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("replies")?;
    let pod = tenant.pod("web", "db-1")?;
    let (_object, user) = tenant.claim_uid("db-1")?;
    let (pods_server, users_server) = (pod.serve()?, Server::start(user, 0)?);

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let client = Caller::on_host("outside", 0)?;
    client.reaches(pods_server.at(pod.addresses))?;
    client.reaches(users_server.at(cluster::node_addresses("db-1")?))
}

#[test]
fn a_restricted_tenant_keeps_its_configured_resolvers_and_no_other() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("resolvers")?;
    let name = format!("{}.example", tenant.name);
    dns::publish(&name, &dns::record(UNLISTED))?;
    let pod = tenant.pod("web", "gateway-1")?;
    let (_object, user) = tenant.claim_uid("gateway-1")?;
    let ask_directly = || pod.exec(&["nslookup", "-type=a", "-timeout=1", "-retry=1", &name, dns::SERVER]);
    postern_e2e::eventually(ask_directly)?;

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    for caller in [&*pod, &user] {
        let mut found = caller.look_up(&name)?;
        found.sort();
        assert_eq!(found, UNLISTED);
    }
    pod.look_up("kubernetes.default")?;
    ensure!(ask_directly().is_err(), "port 53 of a server that is not a configured resolver is open");
    Ok(())
}
