//! A client's session, while things change around it.

use anyhow::{Result, ensure};
use postern_e2e::cluster::{self, NODES, Undo, on_host, text};
use postern_e2e::eventually;
use postern_e2e::protocol::{Protocol, Style};

use super::{Laptop, declare_peer, expose, service};
use crate::SECOND;
use crate::private::{Estate, server_on};

/// The kernel forgets a UDP flow 30 seconds after its only exchange, and the gateway's translation with it. On a busy
/// machine a test takes longer. The setting is the node's own, and an entry keeps the time that it was given.
fn with_lasting_udp_entries<T>(open: impl FnOnce() -> Result<T>) -> Result<T> {
    let set = |seconds: u32| {
        let script = format!("echo {seconds} >/proc/sys/net/netfilter/nf_conntrack_udp_timeout");
        ["gateway-1", "db-1"].into_iter().try_for_each(|node| cluster::shell(node, &script).map(drop))
    };
    let _usual = Undo(|| set(30));
    set(600)?;
    open()
}

#[test]
fn peers_come_and_go_without_loss_to_another_and_one_that_roams_is_found_at_its_new_address() -> Result<()> {
    let _turn = cluster::shared();
    let (estate, quiet_server) = (Estate::new("roaming")?, server_on("db-1")?);
    let quiet_target = estate.list("db-1", &quiet_server)?;
    let (steady, roamer) = (Laptop::new(&estate.tenant, "steady")?, Laptop::new(&estate.tenant, "roamer")?);
    let flows = steady.flows(Style::Steady, [estate.database])?;
    let quiet = with_lasting_udp_entries(|| roamer.flow(Protocol::Udp, Style::Quiet, quiet_target))?;

    roamer.host.roam()?;
    roamer.comes_to_reach([estate.database])?;
    let (third, _) = declare_peer(&estate.tenant, "third")?;
    third.delete()?;
    // The daemon compares the device with its Plans every five seconds.
    flows[0].carries_on_for(6 * SECOND)?;
    quiet_server.speak()?;
    quiet.reaches_answers(2)?;
    flows.iter().try_for_each(|flow| flow.ends_without_loss())
}

#[test]
fn the_status_shows_the_last_handshake_and_nft_lists_every_table() -> Result<()> {
    let _turn = cluster::shared();
    let estate = Estate::new("handshake")?;
    let (_pod, _server, cluster_ips) = service(&estate.tenant, "web", "web-1")?;
    expose(&estate.tenant, "web", true)?;
    let (silent, _) = declare_peer(&estate.tenant, "silent")?;
    let started = jiff::Timestamp::now() - SECOND;
    let laptop = Laptop::new(&estate.tenant, "laptop")?;
    laptop.comes_to_reach(cluster_ips)?;

    let time: jiff::Timestamp = eventually(|| Ok(text(&laptop.peer.status()?["lastHandshakeTime"])?.parse()?))?;
    assert!((started..=jiff::Timestamp::now()).contains(&time), "{time}");
    assert!(silent.status()?["lastHandshakeTime"].is_null());
    let report = cluster::get(&["nodereports.postern.dev", "gateway-1"])?;
    let device = on_host("gateway-1", &["ip", "-details", "link", "show", "wg0"])?;
    assert_eq!(report["spec"]["wireguard"], if device.contains(" wireguard ") { "kernel" } else { "userspace" });

    for node in NODES {
        for table in ["ip6 tenant_binding", "ip6 tenant_service_ingress"] {
            lists_cleanly(node, table)?;
        }
    }
    let table = lists_cleanly("gateway-1", "inet wg_forward")?;
    assert!(laptop.addresses()?.iter().all(|address| table.contains(&address.to_string())), "{table}");
    Ok(())
}

pub fn lists_cleanly(node: &str, table: &str) -> Result<String> {
    let listing = on_host(node, &["sh", "-c", &format!("nft list table {table} 2>&1")])?;
    let faults = Vec::from_iter(listing.lines().filter(|line| line.contains("invalid type") || line.contains("Error")));
    ensure!(faults.is_empty(), "{table} on {node}: {faults:#?}");
    Ok(listing)
}
