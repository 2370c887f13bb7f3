//! From a bridge into the cluster.

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Object, Tenant, cluster, eventually};
use serde_json::json;

use super::{Partner, grant};
use crate::SECOND;
use crate::private::server_on;
use crate::vpn::{service, stops_within_a_second};

#[test]
fn a_partner_reaches_the_ingress_from_its_own_address_and_nothing_else() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("ingress")?;
    let (far, near) = (service(&tenant, "far", "web-1")?, service(&tenant, "near", "gateway-1")?);
    let ingress = |name| json!({"namespace": tenant.name, "service": name});
    let partner = Partner::connected(&tenant, json!({"ingress": [ingress("far"), ingress("near")]}))?;
    for (pod, _, cluster_ips) in [&far, &near] {
        partner.comes_to_reach(cluster_ips)?;
        for (&target, source) in cluster_ips.iter().zip(partner.addresses(1)) {
            let _flow = partner.flow(Protocol::Tcp, Style::Quiet, target)?;
            let sockets = pod.exec(&["netstat", "-tn"])?;
            assert!(sockets.contains(&source.to_string()), "{} sees no client {source}:\n{sockets}", pod.name);
        }
    }

    partner.bridge.enforce(partner.spec("Active", json!({"ingress": [ingress("far")]})))?;
    let (on_web, on_gateway) = (server_on("web-1")?, server_on("gateway-1")?);
    // Not the gateway's IPv4 address, which carries the tunnel itself. A node with podCIDRs is the first hop of its pods.
    let mut of_gateway = vec![cluster::node_addresses("gateway-1")?[1]];
    partner.host.route_into_tunnel(of_gateway.clone())?;
    let range = cluster::kubectl(&["get", "node", "gateway-1", "--output=jsonpath={.spec.podCIDR}"])?;
    if !range.is_empty() {
        of_gateway.push(range.replace(".0/24", ".1").parse()?);
    }
    let mut nodes = on_web.at(cluster::node_addresses("web-1")?).to_vec();
    nodes.extend(of_gateway.into_iter().flat_map(|address| on_gateway.at([address])));
    let direct = [far.1.at(far.0.addresses), near.1.at(near.0.addresses)].concat();
    far.0.reaches(nodes.iter().chain(&direct))?;
    let servers = [&far.1, &near.1, &on_web, &on_gateway];
    let before = servers.map(|server| server.received());
    partner.is_refused(nodes.iter().chain(&direct).chain(&near.2))?;
    servers.into_iter().zip(before).try_for_each(|(server, before)| server.has_heard_nothing_since(before?))?;
    partner.reaches(far.2)
}

#[test]
fn a_grant_opens_its_service_to_its_sources_over_its_networks_and_not_if_it_names_instances() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("granted")?;
    let ((_pod, server, api), grant) = (service(&tenant, "api", "db-1")?, grant(&tenant, "api"));
    let (trusted, guest) = (Partner::connected(&tenant, json!({}))?, Partner::connected(&tenant, json!({}))?);
    grant.enforce(trusted.grant_spec("api", json!({})))?;
    trusted.speak_from(2)?;
    trusted.comes_to_reach(api)?;
    guest.comes_to_reach(api)?;

    grant.enforce(trusted.grant_spec("api", json!({"sdwanNetworkIds": [trusted.network]})))?;
    guest.is_refused(api)?;
    trusted.reaches(api)?;

    grant.enforce(trusted.grant_spec("api", json!({"sourceCidrs": trusted.addresses(1)})))?;
    guest.is_refused(api)?;
    trusted.is_refused(api)?;
    trusted.speak_from(1)?;
    trusted.reaches(api)?;

    let before = server.received()?;
    grant.enforce(trusted.grant_spec("api", json!({"nodeInstanceIds": ["5b0c7e52-6f43-4a39-9d6e-0c2f6f1d7a10"]})))?;
    trusted.is_refused(api)?;
    let mut strangers = trusted.grant_spec("api", json!({}));
    strangers["peer"] = json!("someone-else");
    grant.delete()?;
    grant.enforce(strangers)?;
    trusted.is_refused(api)?;
    server.has_heard_nothing_since(before)
}

#[test]
fn a_forwarding_policy_applies_to_a_partner_and_can_cut_it() -> Result<()> {
    let _turn = cluster::shared();
    let tenant = Tenant::new("policed")?;
    let (denied, spared) = (service(&tenant, "denied", "web-1")?, service(&tenant, "spared", "web-1")?);
    let ingress = ["denied", "spared"].map(|name| json!({"namespace": tenant.name, "service": name}));
    let partner = Partner::connected(&tenant, json!({"ingress": ingress}))?;
    partner.comes_to_reach(denied.2.into_iter().chain(spared.2))?;
    let doomed = denied.2.map(|target| partner.flow(Protocol::Tcp, Style::Steady, target));
    let doomed = doomed.into_iter().collect::<Result<Vec<_>>>()?;
    let clock = partner.flow(Protocol::Tcp, Style::Steady, spared.2[0])?;

    let rule = json!({"name": "denied", "action": "Deny", "target": {"cidrs": denied.0.addresses},
        "transports": ["Federation"]});
    let mut spec = json!({"appliesTo": [format!("federation:{}", partner.peer)], "default": "Allow", "rules": [rule]});
    let policy = Object::new("ForwardingPolicy", None, &tenant.name);
    policy.enforce(spec.clone())?;
    partner.is_refused(denied.2)?;
    doomed.iter().try_for_each(|flow| flow.carries_on_for(SECOND / 5))?;
    eventually(|| spared.0.reaches(denied.2))?;

    spec["existingConnections"] = json!("Cut");
    policy.enforce(spec)?;
    stops_within_a_second(&doomed, &denied.1, &clock)?;
    ensure!(doomed.iter().all(|flow| flow.progress().is_ok_and(|it| it.first_error.is_some())), "no reset came");
    clock.ends_without_loss()
}
