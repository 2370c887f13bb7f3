//! A listed name or address that turns out to be one of the cluster's own Services.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, program};
use postern_e2e::protocol::{Outcome, Protocol};
use postern_e2e::{Pod, Server, Tenant, dns, eventually};
use serde_json::{from_value, json};

use super::nth_address;
use crate::UNLISTED;

/// The kernel and `postern explain` both give this verdict.
fn has_verdict(tenant: &Tenant, pod: &Pod, target: &str, flags: &[&str], is_allowed: bool) -> Result<()> {
    pod.expect(if is_allowed { Outcome::Connected } else { Outcome::Refused }, Protocol::Tcp, target)?;
    let from = format!("pod:{}/{}", tenant.name, pod.name);
    let output = program("postern").args(["explain", "--from", &from, "--to", target]).args(flags).output()?;
    let expected = Some(i32::from(!is_allowed));
    ensure!(output.status.code() == expected, "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    Ok(())
}

#[test]
fn every_address_and_name_of_a_service_connects_when_it_is_listed_and_explain_agrees() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, provider) = (Tenant::new("consumer")?, Tenant::new("balanced")?);
    let (pod, backend) = (tenant.pod("web", "web-1")?, provider.pod("api", "db-1")?);
    let server = backend.serve()?;
    // Nothing outside listens on this port of these addresses.
    let [balancer, external] = [0, 1].map(|n| nth_address(20_000 + 2 * (tenant.uid % 10_000) as u16 + n));
    let (selector, ports) = (json!({"app": "api"}), json!([{"name": "web", "port": 81, "targetPort": server.port}]));
    let spec = json!({"type": "LoadBalancer", "selector": selector, "externalIPs": [external], "ports": ports});
    let service = provider.service("api", spec)?;
    let status = json!({"status": {"loadBalancer": {"ingress": [{"ip": balancer}]}}}).to_string();
    provider.kubectl(&["patch", "service/api", "--subresource=status", "--type=merge", "--patch", &status])?;
    provider.service("headless", json!({"clusterIP": "None", "selector": selector}))?;
    provider.alias("alias", &format!("api.{}.svc.cluster.local", provider.name))?;
    let (cluster_ip, node_port): (IpAddr, u16) =
        from_value(json!([service["spec"]["clusterIP"], service["spec"]["ports"][0]["nodePort"]]))?;
    let [own_node, other_node] = [cluster::node_addresses("web-1")?[0], cluster::node_addresses("cache-1")?[0]];
    let fronts = [(cluster_ip, 81), (balancer, 81), (external, 81), (own_node, node_port), (other_node, node_port)];
    let mut fronts = Vec::from(fronts.map(SocketAddr::from));
    // There a socket is given the endpoint for another node's port too, and a daemon knows only its own node's.
    let translates_in_sockets = cluster::translates_in_sockets()?;
    fronts.retain(|front| !translates_in_sockets || front.ip() != other_node);
    let translates_external_ips = cluster::translates_external_ips()?;
    let translates_balancers = translates_external_ips || translates_in_sockets;
    fronts
        .retain(|it| (translates_external_ips || it.ip() != external) && (translates_balancers || it.ip() != balancer));
    pod.comes_to_reach(&fronts)?;

    let rule = tenant.allow("service", json!({"cidr": "203.0.113.0/24"}))?;
    fronts.iter().try_for_each(|front| has_verdict(&tenant, &pod, &front.to_string(), &[], false))?;
    // The endpoint opens every address that this node translates.
    rule.enforce(json!({"cidr": backend.addresses[0]}))?;
    // Rules inside a pod cannot know whether the network translates an external IP.
    for front in fronts.iter().filter(|it| it.ip() != external || !cluster::has_rules_in_pods()) {
        has_verdict(&tenant, &pod, &front.to_string(), &[], front.ip() != other_node)?;
    }
    for front in fronts {
        rule.enforce(json!({"cidr": front.ip(), "ports": [{"port": front.port()}]}))?;
        eventually(|| has_verdict(&tenant, &pod, &front.to_string(), &[], true))?;
        let endpoint = if translates_in_sockets { Outcome::Connected } else { Outcome::Refused };
        pod.expect(endpoint, Protocol::Tcp, server.at(backend.addresses)[0])?;
    }

    let [public, in_cluster] = [format!("{}.example", provider.name), format!("{}.svc", provider.name)];
    dns::publish(&public, &dns::record([balancer]))?;
    let resolved = ["--resolved", &format!("{public}={balancer}")];
    let by_balancer = translates_balancers.then(|| (public.clone(), 81, &resolved[..]));
    let by_service = [("api", 81), ("alias", 81), ("headless", server.port)];
    for (name, port, flags) in
        by_service.map(|(label, port)| (format!("{label}.{in_cluster}"), port, &[][..])).into_iter().chain(by_balancer)
    {
        rule.enforce(json!({"hosts": [name]}))?;
        has_verdict(&tenant, &pod, &format!("{name}:{port}"), flags, true)?;
    }
    Ok(())
}

#[test]
fn a_tenants_own_external_ips_lead_to_no_forbidden_address() -> Result<()> {
    let _turn = cluster::shared();
    let (tenant, forbidden) = (Tenant::new("claimant")?, Server::outside()?);
    let (pod, sibling) = (tenant.pod("web", "db-1")?, tenant.pod("sibling", "db-1")?);
    let [listed, claimed] = [0, 1].map(|n| nth_address(45_000 + 2 * (tenant.uid % 10_000) as u16 + n));
    // One Service leads from a listed address to a forbidden one, and one from a forbidden address to the tenant's own pod.
    let own_server = sibling.serve()?;
    let port = json!({"port": forbidden.port, "targetPort": own_server.port});
    tenant.service("own", json!({"selector": {"app": "sibling"}, "externalIPs": [claimed], "ports": [port]}))?;
    tenant.node_port_to("claim", forbidden.at(UNLISTED)[0])?;
    tenant.kubectl(&["patch", "service/claim", "--patch", &json!({"spec": {"externalIPs": [listed]}}).to_string()])?;
    let target = SocketAddr::new(listed, 80);
    let is_translated = cluster::translates_external_ips()?;
    eventually(|| {
        pod.reaches(forbidden.at([claimed]))?;
        if is_translated {
            let before = forbidden.received()?;
            pod.reaches([target])?;
            let have_arrived = own_server.received()?.connections > 0 && forbidden.received()? != before;
            ensure!(have_arrived, "the Services do not lead there yet");
        }
        Ok(())
    })?;

    tenant.allow("listed", json!({"cidr": listed}))?;
    let before = forbidden.received()?;
    if is_translated {
        has_verdict(&tenant, &pod, &target.to_string(), &[], false)?;
    }
    if cluster::has_rules_in_pods() {
        pod.is_refused(forbidden.at([claimed]))?;
    } else {
        pod.reaches(forbidden.at([claimed]))?;
    }
    forbidden.has_heard_nothing_since(before)
}
