//! Every way in which a peer loses its access ends its live flows.

use anyhow::{Result, ensure};
use jiff::{Timestamp, Unit};
use postern_e2e::protocol::{Protocol, Style};
use postern_e2e::{Flow, Server, cluster, eventually, postern};
use serde_json::json;

use crate::private::Estate;
use crate::vpn::{Laptop, stops_within_a_second};
use crate::{LISTED, SECOND};

/// Lets a peer expire in about so many seconds.
fn expire_in(laptop: &Laptop, seconds: u32) -> Result<Timestamp> {
    let expiry = (Timestamp::now() + seconds * SECOND).round(Unit::Second)?;
    laptop.peer.patch(json!({"expiresAt": expiry.to_string()}))?;
    Ok(expiry)
}

/// Returns at `expiry`, having seen the flow carry traffic shortly before.
pub fn lives_until(flow: &Flow<'_>, expiry: Timestamp) -> Result<()> {
    let wait =
        |time: Timestamp| std::thread::sleep(Timestamp::now().duration_until(time).try_into().unwrap_or_default());
    wait(expiry - SECOND);
    flow.carries_on_for(SECOND / 10)?;
    ensure!(Timestamp::now() < expiry, "the machine is too slow for this test: the time has passed already");
    wait(expiry);
    Ok(())
}

#[test]
fn suspension_deletion_and_loss_of_the_module_each_cut_a_live_transfer_within_a_second() -> Result<()> {
    let _turn = cluster::exclusive();
    let (estate, other) = (Estate::new("cut")?, Estate::new("spared")?);
    let bystander = Laptop::new(&other.tenant, "laptop")?;
    let clock = bystander.flow(Protocol::Udp, Style::Steady, other.database)?;

    let laptop = Laptop::new(&estate.tenant, "suspended")?;
    let flows = laptop.flows(Style::Steady, [estate.database])?;
    laptop.peer.patch(json!({"suspended": true}))?;
    stops_within_a_second(&flows, &estate.server, &clock)?;
    laptop.peer.becomes("Suspended")?;

    laptop.peer.patch(json!({"suspended": false}))?;
    laptop.peer.wait_until_ready()?;
    // Left alone, the client would take 15 seconds to give up its old session.
    laptop.host.shell("wg-quick down /run/wg0.conf")?;
    laptop.host.wg_quick(&laptop.config)?;
    let flows = laptop.flows(Style::Steady, [estate.database])?;
    laptop.peer.delete()?;
    stops_within_a_second(&flows, &estate.server, &clock)?;

    let laptop = Laptop::new(&estate.tenant, "unsubscribed")?;
    let flows = laptop.flows(Style::Steady, [estate.database])?;
    estate.object.patch(json!({"subscriptions": [{"id": "sub_1", "modules": []}]}))?;
    stops_within_a_second(&flows, &estate.server, &clock)?;
    laptop.peer.wait_until_not_ready("NotEntitled")?;
    clock.ends_without_loss()
}

#[test]
fn expiry_cuts_a_live_transfer_within_a_second_while_the_api_server_is_stopped() -> Result<()> {
    let _turn = cluster::exclusive();
    let (estate, outside) = (Estate::new("expiry")?, Server::outside()?);
    let (laptop, user) = (Laptop::new(&estate.tenant, "laptop")?, estate.user("web-1")?);
    let clock = user.flow(Protocol::Udp, Style::Steady, outside.at(LISTED)[0])?;
    let flows = laptop.flows(Style::Steady, [estate.database])?;
    let expiry = expire_in(&laptop, 8)?;
    laptop.peer.wait_until_ready()?;

    let outage = cluster::stop_service("control-plane", "kube-apiserver")?;
    lives_until(&flows[0], expiry)?;
    stops_within_a_second(&flows, &estate.server, &clock)?;

    drop(outage);
    eventually(|| cluster::kubectl(&["get", "--raw", "/readyz"]))?;
    laptop.peer.becomes("Expired")?;
    postern::wait_until_running()
}
