//! Which names a pattern matches.

use anyhow::Result;
use postern_e2e::{Caller, Server, Tenant, cluster, dns};
use serde_json::json;

use super::nth_address;
use crate::{ALSO_LISTED, LISTED};

/// Gives each name an address of its own, and shows that the caller reaches it while no rule says otherwise.
fn publish_apart(names: &[&str], caller: &Caller, server: &Server) -> Result<()> {
    for (n, name) in (0..).zip(names) {
        dns::publish(&name.to_lowercase(), &dns::record([nth_address(n)]))?;
        caller.comes_to_reach([server.named(name)])?;
    }
    Ok(())
}

#[test]
fn patterns_match_whole_labels_in_any_case_and_never_the_apex() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("patterns")?, Server::outside()?);
    let pod = tenant.pod("web", "web-1")?;
    let (_object, user) = tenant.claim_uid("web-1")?;
    let matching = ["a.example.com", "a.b.example.com", "C.Example.COM", "db-primary", "alknet-control", "api.example"];
    let others =
        ["example.com", "badexample.com", "a.example.com.org", "web-primary", "alknet.example", "v2.api.example"];
    publish_apart(&[matching, others].concat(), &pod, &server)?;
    let hosts = ["*.example.com", "db-*", "alknet-*", "API.Example."];
    let check = || {
        [&*pod, &user].into_iter().try_for_each(|caller| {
            caller.reaches(matching.map(|name| server.named(name)))?;
            caller.is_refused(others.map(|name| server.named(name)))
        })
    };

    let rule = json!({"name": "hosts", "action": "Allow", "target": {"hosts": hosts}});
    let policy = tenant.govern("hosts", json!({"default": "Deny", "rules": [rule]}))?;
    check()?;

    policy.enforce(tenant.scoped(json!({"default": "Allow"})))?;
    tenant.allow("hosts", json!({"hosts": hosts}))?;
    check()
}

#[test]
fn a_deny_by_name_counts_only_before_an_allow_of_everything() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("deny-name")?, Server::outside()?);
    let pod = tenant.pod("web", "db-1")?;
    let (bad, good) = (format!("bad.{}.example", tenant.name), format!("good.{}.example", tenant.name));
    publish_apart(&[&bad, &good], &pod, &server)?;
    let any = json!({"name": "any", "action": "Allow", "target": {"hosts": ["*"]}});
    let deny = json!({"name": "bad", "action": "Deny", "target": {"hosts": [bad]}});

    let policy = tenant.govern("order", json!({"default": "Deny", "rules": [any, deny]}))?;
    pod.reaches([server.named(&bad), server.named(&good)])?;

    policy.enforce(tenant.scoped(json!({"default": "Deny", "rules": [deny, any]})))?;
    pod.is_refused([server.named(&bad)])?;
    pod.reaches([server.named(&good)])
}

#[test]
fn a_rule_with_a_host_a_principal_and_a_transport_needs_all_three() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server) = (Tenant::new("all-three")?, Server::outside()?);
    tenant.kubectl(&["create", "serviceaccount", "billing"])?;
    let mut manifest = tenant.pod_manifest("billing", "cache-1");
    manifest["spec"]["serviceAccountName"] = json!("billing");
    let (billing, web) = (tenant.start_pod(&manifest)?, tenant.pod("web", "cache-1")?);
    let (_object, user) = tenant.claim_uid("cache-1")?;
    let (named, other) = (format!("pay.{}.example", tenant.name), format!("other.{}.example", tenant.name));
    for caller in [&*billing, &*web, &user] {
        publish_apart(&[&named, &other], caller, &server)?;
    }

    let principals = [format!("serviceaccount:{}/billing", tenant.name), format!("uid:{}", tenant.uid)];
    let rule = json!({
        "name": "pay", "action": "Allow", "target": {"hosts": [named]}, "principals": principals, "transports": ["Pod"],
    });
    let _policy = tenant.govern("pay", json!({"default": "Deny", "rules": [rule]}))?;
    billing.reaches([server.named(&named)])?;
    billing.is_refused([server.named(&other)])?;
    web.is_refused([server.named(&named)])?;
    user.is_refused([server.named(&named)])
}

#[test]
fn a_name_opens_its_addresses_in_both_families_on_the_rules_ports_until_it_is_withdrawn() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, server, other_port) = (Tenant::new("name")?, Server::outside()?, Server::outside()?);
    let pod = tenant.pod("web", "gateway-1")?;
    let name = format!("{}.example", tenant.name);
    dns::publish(&name, &dns::record(LISTED))?;
    pod.comes_to_reach([server.at(LISTED), other_port.at(LISTED)].concat())?;

    let rule = tenant.allow("name", json!({"hosts": [name], "ports": [{"port": server.port}]}))?;
    pod.is_refused(server.at(LISTED))?;
    pod.look_up(&name)?;
    pod.reaches(server.at(LISTED))?;
    pod.is_refused(other_port.at(LISTED))?;

    rule.enforce(json!({"hosts": ["elsewhere.example"], "cidrs": ALSO_LISTED}))?;
    pod.is_refused(server.at(LISTED))
}

#[test]
fn a_services_name_opens_its_cluster_ips() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, provider) = (Tenant::new("by-service")?, Tenant::new("provider")?);
    let (pod, backend) = (tenant.pod("web", "web-1")?, provider.pod("api", "db-1")?);
    let server = backend.serve()?;
    let service = server.at(provider.expose(&backend, server.port)?);
    pod.comes_to_reach(service)?;

    tenant.allow("api", json!({"hosts": [format!("api.{}.svc.cluster.local", provider.name)]}))?;
    pod.is_refused(service)?;
    pod.look_up(&format!("api.{}", provider.name))?;
    pod.reaches(service)
}
