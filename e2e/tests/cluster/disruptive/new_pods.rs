//! A pod is never open: not in its first moments, nor on an address that was another's.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, host_command};
use postern_e2e::protocol::{FirstContact, Protocol, Received, Style};
use postern_e2e::{Caller, Server, Tenant, eventually, postern};
use serde_json::{Value, json};

use super::wait_until_unrestricted;
use crate::{LISTED, UNLISTED};

const NODE: &str = "db-1";

fn run_to_completion(tenant: &Tenant, name: &str, command: Value) -> Result<()> {
    let mut manifest = tenant.pod_manifest(name, NODE);
    manifest["spec"]["containers"][0]["command"] = command;
    cluster::apply(&manifest)?;
    tenant.kubectl(&["wait", "pod", name, "--for=jsonpath={.status.phase}=Succeeded", "--timeout=60s"]).map(drop)
}

/// Runs a pod that connects in its first instruction. Returns what of its traffic reached `UNLISTED`.
fn first_contact(tenant: &Tenant, name: &str) -> Result<Received> {
    let (allowed, forbidden) = (Server::outside()?, Server::outside()?);
    let ([listed, _], [unlisted4, unlisted6]) = (allowed.at(LISTED), forbidden.at(UNLISTED));
    run_to_completion(tenant, name, json!(["probe", "first-contact", listed, unlisted4, unlisted6]))?;
    let FirstContact { allowed_after } = serde_json::from_str(&tenant.kubectl(&["logs", name])?)?;
    ensure!(allowed_after < Duration::from_secs(2), "{name} waited {allowed_after:?} for an allowed connection");
    forbidden.received()
}

/// Makes the node give these addresses to its next pod, once their last holder has let go of them.
fn reuse(addresses: [IpAddr; 2]) -> Result<()> {
    const LEASES: &str = "/var/lib/cni/networks/pods";
    for (range, address) in addresses.into_iter().enumerate() {
        eventually(|| cluster::on_host(NODE, &["test", "!", "-e", &format!("{LEASES}/{address}")]))?;
        // The host-local plugin goes on from the address that it gave out last.
        let previous = match address {
            IpAddr::V4(address) => IpAddr::V4((address.to_bits() - 1).into()),
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() - 1).into()),
        };
        let file = format!("{LEASES}/last_reserved_ip.{range}");
        cluster::run(&mut host_command(NODE, &["tee", &file]), &previous.to_string())?;
    }
    Ok(())
}

#[test]
fn a_pod_is_restricted_from_its_first_instruction_even_on_a_dead_pods_address() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, neighbour) = (Tenant::new("newborn")?, Tenant::new("neighbour")?);
    assert_ne!(first_contact(&tenant, "unrestricted")?, Received::default());

    // The tenant has no running pod, so its next one is the first that the rule concerns on this node.
    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    wait_until_unrestricted(NODE)?;
    assert_eq!(first_contact(&tenant, "first")?, Received::default());

    let addresses = neighbour.pod("dead", NODE)?.addresses;
    neighbour.kubectl(&["delete", "pod", "dead"])?;
    reuse(addresses)?;
    assert_eq!(first_contact(&tenant, "heir")?, Received::default());
    assert_eq!(tenant.addresses_of("heir")?, addresses);
    Ok(())
}

#[test]
fn a_pod_that_starts_while_the_daemon_is_down_stays_closed_until_the_daemon_is_back() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, allowed, forbidden) = (Tenant::new("unattended")?, Server::outside()?, Server::outside()?);
    assert_ne!(first_contact(&tenant, "unrestricted")?, Received::default());
    tenant.allow("listed", json!({"cidrs": LISTED}))?;

    let absence = postern::remove_daemons()?;
    let ([listed, _], [unlisted4, unlisted6]) = (allowed.at(LISTED), forbidden.at(UNLISTED));
    let script = format!("until probe first-contact {listed} {unlisted4} '{unlisted6}'; do :; done; exec sleep 1000");
    let mut manifest = tenant.pod_manifest("web", NODE);
    manifest["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
    let pod = tenant.start_pod(&manifest)?;
    let attempts = pod.flows(Style::Reconnecting, forbidden.at(UNLISTED))?;
    let root = Caller::on_host(NODE, 0)?;
    root.flow(Protocol::Udp, Style::Steady, listed)?.carries_on_for(Duration::from_secs(1))?;
    for flow in &attempts {
        ensure!(flow.progress()?.sent > 0, "no forbidden connection was tried");
    }
    forbidden.has_heard_nothing_since(Received::default())?;

    drop(absence);
    pod.comes_to_reach(allowed.at(LISTED))?;
    pod.is_refused(forbidden.at(UNLISTED))?;
    forbidden.has_heard_nothing_since(Received::default())
}

#[test]
fn a_finished_pod_that_still_lists_an_address_has_no_say_over_the_running_pod_that_has_it() -> Result<()> {
    let _turn = cluster::exclusive();
    let (restricted, free, server) = (Tenant::new("restricted")?, Tenant::new("free")?, Server::outside()?);
    restricted.allow("listed", json!({"cidrs": LISTED}))?;
    let inherit = |finished: &Tenant, running: &Tenant| {
        run_to_completion(finished, "job", json!(["true"]))?;
        let addresses = finished.addresses_of("job")?;
        reuse(addresses)?;
        let pod = running.pod("heir", NODE)?;
        assert_eq!([pod.addresses, finished.addresses_of("job")?], [addresses; 2]);
        // The finished pod's is then the newer of the two records.
        finished.kubectl(&["label", "pod", "job", "touched=yes"])?;
        anyhow::Ok(pod)
    };

    let free_pod = inherit(&restricted, &free)?;
    free_pod.comes_to_reach(server.at(UNLISTED))?;

    let restricted_pod = inherit(&free, &restricted)?;
    restricted_pod.comes_to_reach(server.at(LISTED))?;
    restricted_pod.is_refused(server.at(UNLISTED))?;
    // Nor does the address count as the restricted tenant's own.
    let free_server = free_pod.serve()?;
    restricted_pod.is_refused(free_server.at(free_pod.addresses))
}

#[test]
fn a_pod_that_forges_its_source_address_gains_nothing() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, neighbour) = (Tenant::new("forger")?, Tenant::new("neighbour")?);
    let (server, clock) = (Server::outside()?, Server::outside()?);
    let (pod, victim) = (tenant.pod("web", NODE)?, neighbour.pod("web", NODE)?);
    let ([node4, node6], other_node) = (cluster::node_addresses(NODE)?, cluster::node_addresses("web-1")?);
    let forge = |source: IpAddr| pod.forge(source, server.at(UNLISTED)[usize::from(source.is_ipv6())]);
    let sources = [&victim.addresses[..], &other_node, &[node6]].concat();

    wait_until_unrestricted(NODE)?;
    for &source in &sources {
        let before = server.received()?;
        eventually(|| {
            forge(source)?;
            ensure!(server.received()? != before, "a packet from {source} does not arrive even without a rule");
            Ok(())
        })?;
    }

    tenant.allow("listed", json!({"cidrs": LISTED}))?;
    let clock = pod.flow(Protocol::Udp, Style::Steady, clock.at(LISTED)[0])?;
    let before = server.received()?;
    // The kernel drops a packet from the node's own IPv4 address with or without Postern.
    sources.into_iter().chain([node4]).try_for_each(forge)?;
    clock.carries_on_for(Duration::from_millis(500))?;
    server.has_heard_nothing_since(before)
}
