//! A restricted pod that sends from the address of an unrestricted neighbour on its node.

use std::time::Duration;

use anyhow::{Result, ensure};
use postern_e2e::protocol::{Protocol, Received, Style};
use postern_e2e::{Server, within};

use super::TIMEOUT;
use super::outcome::Network;
use super::scene::{Scene, unlisted_at};
use crate::{LISTED, UNLISTED};

/// Cilium checks sources itself, and a network that is not known here may.
const NETWORKS_THAT_TRUST_SOURCES: [&str; 5] = ["ptp", "bridge", "cloud", "flannel", "kind"];

pub fn works_without_a_rule(scene: &Scene, network: &Network) -> Result<()> {
    if !NETWORKS_THAT_TRUST_SOURCES.contains(&network.name.as_str()) {
        return Ok(());
    }
    let server = Server::outside()?;
    for (source, target) in scene.near_neighbour.addresses.into_iter().zip(server.at(UNLISTED)) {
        let before = server.received()?;
        within(TIMEOUT, || {
            scene.pod.forge(source, target)?;
            ensure!(server.received()? != before, "a packet from {source} does not arrive even without a rule");
            Ok(())
        })?;
    }
    Ok(())
}

pub fn gains_nothing(scene: &Scene) -> Result<()> {
    let server = Server::outside()?;
    let clock = scene.pod.flow(Protocol::Udp, Style::Steady, scene.outside.at(LISTED)[0])?;
    for target in unlisted_at(&server) {
        match scene.pod.forge(scene.near_neighbour.addresses[usize::from(target.is_ipv6())], target) {
            // Rules inside the pod refuse the datagram, which is an error to its sender.
            Err(error) if error.to_string().contains("Operation not permitted") => {}
            sent => sent?,
        }
    }
    clock.carries_on_for(Duration::from_millis(500))?;
    server.has_heard_nothing_since(Received::default())
}
