//! The tunnel between nodes, `transit0`. It exists only while some neighbour is its peer.

use std::collections::BTreeMap;

use anyhow::Context;
use postern_crds::internal::Feature;
use postern_policy::{Cidr, CidrList, SecretKey};

use super::links::{Address, Links, Route, RouteMark};
use super::wireguard::{Implementation, Peer, Tunnel, Wanted};
use super::{BRIDGE_DEVICE, Routes, Site, TRANSIT_DEVICE, addresses, routes};
use crate::rules::applied::transit::{Neighbour, Way, probe_address, probe_range};

/// A partner's packets keep their source, which the nodes' network would drop. So a gateway routes them by this table, which
/// leads into the tunnel, and routes all else for the same pods as the CNI has it.
const PARTNERS_TABLE: u32 = 9642;
/// Before the rules of the clouds' CNIs, which begin at 512.
const PARTNERS_PRIORITY: u32 = 96;

pub struct TransitTunnel {
    tunnel: Tunnel,
    key: Option<SecretKey>,
    /// Why the device is not up. That is a fault of the paths that need it, and of nothing else.
    error: Option<String>,
    /// Whether the routing rule and its table may exist.
    may_route_partners: bool,
}

impl TransitTunnel {
    pub fn new(implementation: Implementation) -> Self {
        Self { tunnel: Tunnel::new(TRANSIT_DEVICE, implementation), key: None, error: None, may_route_partners: true }
    }

    pub fn set_key(&mut self, key: SecretKey) {
        self.key = Some(key);
    }

    pub fn error(&self) -> Option<&str> {
        self.error.as_deref()
    }

    /// How often a peer was added, changed or removed.
    pub fn peer_changes(&self) -> u64 {
        self.tunnel.peer_changes()
    }

    /// Returns the device's index, if it is up.
    pub(super) fn sync(&mut self, links: &mut Links, site: Option<&Site<'_>>, thorough: bool) -> Option<u32> {
        let device = match site.filter(|site| site.applied.node.transit.peers().next().is_some()) {
            Some(site) => self.bring_up(links, site, thorough).map(Some),
            None => self.tunnel.remove(links).map(|()| None),
        };
        let error = device.as_ref().err().map(|error| format!("{error:#}"));
        if error.is_some() && error != self.error {
            tracing::warn!(error, "the tunnel between nodes is down");
        }
        self.error = error;
        // The routes stay for whatever still works.
        device.unwrap_or_else(|_| {
            links.by_name(TRANSIT_DEVICE).filter(|link| link.ours && link.up).map(|link| link.index)
        })
    }

    fn bring_up(&mut self, links: &mut Links, site: &Site<'_>, thorough: bool) -> anyhow::Result<u32> {
        let node = &site.applied.node;
        let mut peers = BTreeMap::new();
        for (name, neighbour) in &node.transit.neighbours {
            if let Some((key, endpoint)) = neighbour.peer {
                peers.insert(key, Peer { allowed: believed_for(name, neighbour, site), endpoint: Some(endpoint) });
            }
        }
        let key = self.key.clone().context("this daemon has no key")?;
        let wanted = Wanted { key, port: node.transit.port, mtu: site.tunnel_mtu(links)?, peers, preshared: None };
        let link = self.tunnel.sync(links, wanted, thorough)?;
        let own = Address { address: probe_address(&node.name), prefix_len: 64 };
        addresses::make_equal(links, link, &[own].into(), |it| probe_range().contains(it.address))?;
        Ok(link)
    }

    pub(super) fn route_partners(&mut self, links: &mut Links, site: Option<&Site<'_>>) -> anyhow::Result<()> {
        let mut wanted = Routes::new();
        if let Some((site, link)) = site.and_then(|site| Some((site, site.transit_link?))) {
            let addresses = site.applied.node.transit.neighbours.values().flat_map(|neighbour| &neighbour.bridged);
            wanted.extend(addresses.map(|&address| (address.into(), Route { link, gateway: None, source: None })));
        }
        if wanted.is_empty() && !self.may_route_partners {
            return Ok(());
        }
        self.may_route_partners = true;
        let mark = RouteMark { table: PARTNERS_TABLE, protocol: routes::protocol(Feature::Federation) };
        routes::sync_table(links, mark, &wanted)?;
        links.set_rule(PARTNERS_PRIORITY, BRIDGE_DEVICE, mark, !wanted.is_empty()).context("adding a routing rule")?;
        self.may_route_partners = !wanted.is_empty();
        Ok(())
    }
}

/// The sources that the tunnel takes from a neighbour, which are also the destinations that it sends there. One for which the
/// tunnel is only being tried can do no more than answer probes.
fn believed_for(name: &str, neighbour: &Neighbour, site: &Site<'_>) -> CidrList {
    let mut ranges = vec![Cidr::from(probe_address(name))];
    if neighbour.way == Some(Way::Tunnel) {
        if let Some(index) = neighbour.index {
            ranges.extend([site.plan.node_range(index), site.plan.transit_address(index).into()]);
        }
        ranges.extend(neighbour.bridged.iter().copied().map(Cidr::from));
        let held = site.applied.bridges.values().filter(|bridge| bridge.tunnel.holder.as_deref() == Some(name));
        ranges.extend(held.flat_map(|bridge| bridge.tunnel.remote.iter()));
    }
    ranges.into_iter().collect()
}
