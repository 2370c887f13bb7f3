//! The ways by which a client comes to a listed name's address, and those by which a tenant would choose one.

use std::time::Duration;

use anyhow::Result;
use postern_e2e::protocol::{DnsRecord, Protocol, Style};
use postern_e2e::{Caller, Server, Tenant, cluster, dns};
use serde_json::json;

use super::nth_address;
use crate::{ALSO_LISTED, LISTED, UNLISTED};

fn alias_of(target: &str) -> DnsRecord {
    DnsRecord { cname: Some(target.into()), ..dns::record([]) }
}

#[test]
fn a_listed_name_opens_through_an_alias_of_it_and_through_a_target_that_is_asked_for_alone() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("aliases")?, Server::outside()?);
    let pod = tenant.pod("web", "web-1")?;
    let [alias, listed, edge] = ["a", "b", "edge"].map(|label| format!("{label}.{}.example", tenant.name));
    dns::publish(&alias, &alias_of(&listed))?;
    dns::publish(&listed, &alias_of(&edge))?;
    dns::publish(&edge, &dns::record(LISTED))?;
    pod.comes_to_reach(server.at(LISTED))?;
    tenant.allow("name", json!({"hosts": [listed]}))?;
    pod.is_refused(server.at(LISTED))?;
    pod.reaches([server.named(&alias)])?;

    // A cache in the pod still has the aliases, and asks only for the address that has expired.
    dns::publish(&edge, &dns::record(ALSO_LISTED))?;
    pod.is_refused(server.at(ALSO_LISTED))?;
    pod.reaches([server.named(&edge)])
}

#[test]
fn a_short_name_opens_through_the_kubelets_search_path_and_through_no_domain_of_the_tenants() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, shared, outside) = (Tenant::new("search")?, Tenant::new("shared")?, Server::outside()?);
    let mut manifest = tenant.pod_manifest("web", "db-1");
    let own_domain = format!("{}.example", tenant.name);
    manifest["spec"]["dnsConfig"] = json!({"searches": [own_domain]});
    let (pod, database, api) =
        (tenant.start_pod(&manifest)?, tenant.pod("db-1", "cache-1")?, shared.pod("api", "web-1")?);
    let (database_server, api_server) = (database.serve()?, api.serve()?);
    tenant.expose(&database, database_server.port)?;
    shared.expose(&api, api_server.port)?;
    dns::publish(&format!("db-2.{own_domain}"), &dns::record([UNLISTED[0]]))?;
    tenant.alias("db-3", &format!("db-2.{own_domain}"))?;
    let api_name = format!("api.{}.svc", shared.name);
    let listed = [format!("db-1:{}", database_server.port), format!("{api_name}:{}", api_server.port)];
    let chosen = ["db-2", "db-3"].map(|name| format!("{name}:{}", outside.port));
    pod.comes_to_reach(listed.iter().chain(&chosen))?;

    // Unlike an allowlist, a policy also judges the tenant's own Service.
    let rule = json!({"action": "Allow", "target": {"hosts": [api_name, "db-*", "db-2", "db-3"]}});
    let _policy = tenant.govern("short", json!({"default": "Deny", "rules": [rule]}))?;
    pod.reaches(&listed)?;
    pod.is_refused(&chosen)
}

#[test]
fn a_wildcard_follows_no_alias_that_leaves_the_cluster_and_opens_none_of_its_addresses_from_outside() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, other, outside) = (Tenant::new("wildcard")?, Tenant::new("bystander")?, Server::outside()?);
    let (pod, victim) = (tenant.pod("web", "cache-1")?, other.pod("api", "web-1")?);
    let ((_object, user), on_the_node) = (tenant.claim_uid("cache-1")?, crate::private::server_on("cache-1")?);
    let (server, zone) = (victim.serve()?, format!("{}.example", tenant.name));
    let cluster_ip = other.expose(&victim, server.port)?[0];
    let addresses =
        [("host", UNLISTED[0]), ("pod", victim.addresses[0]), ("service", cluster_ip), ("node", [127, 0, 0, 1].into())];
    for (label, address) in addresses {
        dns::publish(&format!("{label}.{zone}"), &dns::record([address]))?;
    }
    dns::publish(&format!("forbidden-{zone}"), &dns::record([nth_address(0)]))?;
    let way_out = outside.named(&tenant.alias("out", &format!("forbidden-{zone}"))?);
    let inward = ["pod", "service"].map(|label| server.named(&format!("{label}.{zone}")));
    let loopback = on_the_node.named(&format!("node.{zone}"));
    pod.comes_to_reach(inward.iter().chain([&way_out]))?;
    user.reaches([&loopback])?;

    tenant.allow("wide", json!({"hosts": ["*.svc.cluster.local", format!("*.{zone}")]}))?;
    pod.is_refused(inward.iter().chain([&way_out]))?;
    user.is_refused([&loopback])?;
    pod.reaches([
        outside.named(&format!("host.{zone}")),
        server.named(&format!("api.{}.svc.cluster.local", other.name)),
    ])?;

    // An administrator who spells a name out has chosen it.
    tenant
        .allow("exact", json!({"hosts": [format!("pod.{zone}"), format!("out.{}.svc.cluster.local", tenant.name)]}))?;
    pod.reaches([&inward[0], &way_out])
}

#[test]
fn a_name_that_is_added_opens_at_once_for_a_client_that_holds_its_answer() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("held")?, Server::outside()?);
    let (pod, (_object, user)) = (tenant.pod("web", "gateway-1")?, tenant.claim_uid("db-1")?);
    let [first, second] = ["first", "second"].map(|label| format!("{label}.{}.example", tenant.name));
    pod.comes_to_reach([server.at(LISTED), server.at(ALSO_LISTED)].concat())?;
    let rule = tenant.allow("names", json!({"cidr": "203.0.113.0/24"}))?;

    // The first name is the tenant's first at all.
    for (name, addresses, hosts) in [(&first, LISTED, vec![&first]), (&second, ALSO_LISTED, vec![&first, &second])] {
        dns::publish(name, &dns::record(addresses))?;
        for caller in [&*pod, &user] {
            caller.look_up(&format!("{name}."))?;
            caller.is_refused(server.at(addresses))?;
        }
        rule.enforce(json!({"hosts": hosts}))?;
        [&*pod, &user].iter().try_for_each(|caller| caller.reaches(server.at(addresses)))?;
    }
    Ok(())
}

#[test]
fn a_udp_flow_that_was_cut_goes_on_once_its_name_is_allowed_and_looked_up() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("reopened")?, Server::outside()?);
    let (pod, name) = (tenant.pod("web", "web-1")?, format!("{}.example", tenant.name));
    dns::publish(&name, &dns::record(LISTED))?;
    pod.comes_to_reach(server.at(LISTED))?;
    let flow = pod.flow(Protocol::Udp, Style::Steady, server.at(LISTED)[0])?;
    tenant.allow("name", json!({"hosts": [name]}))?;
    // Both sweeps that follow the change are over before the flow has been refused for a second.
    let cut = flow.progress()?;
    let bystander = Caller::on_host("web-1", 0)?;
    bystander.flow(Protocol::Udp, Style::Steady, server.at(LISTED)[0])?.carries_on_for(Duration::from_secs(1))?;
    assert!(flow.progress()?.answered <= cut.answered + 1);

    pod.look_up(&format!("{name}."))?;
    flow.reaches_answers(cut.answered + 10)
}
