//! What the VPN's tunnel and the bridges' tunnel should be.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Context;
use postern_policy::gateway::GatewaySecret;
use postern_policy::{Cidr, PublicKey};

use super::endpoints::Endpoints;
use super::links::{Address, Links, Route};
use super::wireguard::{Implementation, Peer, Tunnel, Wanted};
use super::{BRIDGE_DEVICE, Routes, Site, TransitTunnel, VPN_DEVICE, addresses};
use crate::rules::applied::Course;

/// Where a gateway gets its keys.
pub struct TunnelKeys {
    /// The mounted Secret. Only a gateway node's pod has it.
    pub file: Option<PathBuf>,
    pub implementation: Implementation,
}

pub struct Tunnels {
    file: Option<PathBuf>,
    /// With the public key that it gives the VPN.
    secret: Option<(GatewaySecret, PublicKey)>,
    vpn: Tunnel,
    bridges: Tunnel,
    pub transit: TransitTunnel,
    endpoints: Endpoints,
    /// The bridges whose far end has no address, by their keys, each with the reason. They fail alone.
    pub unresolved: BTreeMap<String, String>,
}

impl Tunnels {
    pub fn new(TunnelKeys { file, implementation }: TunnelKeys) -> Self {
        let [vpn, bridges] = [VPN_DEVICE, BRIDGE_DEVICE].map(|name| Tunnel::new(name, implementation));
        let transit = TransitTunnel::new(implementation);
        Self { file, secret: None, vpn, bridges, transit, endpoints: Endpoints::default(), unresolved: BTreeMap::new() }
    }

    /// Takes a file for the VPN, and one for the bridges.
    pub fn remembering_in(mut self, [vpn, bridges]: [PathBuf; 2]) -> Self {
        self.vpn.remember_in(vpn);
        self.bridges.remember_in(bridges);
        self
    }

    /// `kernel` or `userspace`, once the VPN is up.
    pub fn implementation(&self) -> Option<&'static str> {
        self.vpn.implementation()
    }

    /// As of the last thorough look.
    pub fn handshakes(&self) -> impl Iterator<Item = (PublicKey, SystemTime)> {
        self.vpn.handshakes().chain(self.bridges.handshakes())
    }

    /// Where the VPN's peers were last seen.
    pub fn peer_endpoints(&self) -> impl Iterator<Item = (PublicKey, SocketAddr)> {
        self.vpn.last_endpoints().filter(|(key, _)| self.vpn.has_peer(key))
    }

    /// The same for the bridges' far ends, also for some minutes after another gateway has taken them over.
    pub fn bridge_endpoints(&self) -> impl Iterator<Item = (PublicKey, SocketAddr)> {
        self.bridges.last_endpoints()
    }

    /// The kubelet updates the file some time after the Secret has changed.
    fn secret(&mut self, site: &Site<'_>) -> anyhow::Result<GatewaySecret> {
        if self.secret.as_ref().map(|(_, public)| *public) != site.fabric.vpn_key || self.secret.is_none() {
            let file = self.file.as_ref().context("this daemon was started without the gateway's key")?;
            let text = fs::read_to_string(file).context("reading the gateway's key")?;
            let secret = GatewaySecret(text.trim().parse().context("reading the gateway's key")?);
            self.secret = Some((secret.clone(), secret.vpn_key().public_key()));
        }
        let current =
            self.secret.as_ref().filter(|(_, public)| site.fabric.vpn_key.is_none_or(|planned| planned == *public));
        Ok(current.context("the gateway's key that is mounted is not yet the one in its Secret")?.0.clone())
    }

    pub(super) fn close(&mut self, links: &mut Links) -> anyhow::Result<()> {
        self.vpn.remove(links).and(self.bridges.remove(links))
    }

    pub(super) fn sync_vpn(
        &mut self,
        links: &mut Links,
        site: Option<&Site<'_>>,
        thorough: bool,
    ) -> anyhow::Result<Routes> {
        let Some(site) = site.filter(|site| site.applied.node.is_gateway()) else {
            return self.vpn.remove(links).map(|()| Routes::new());
        };
        let secret = self.secret(site)?;
        let peers = site.applied.tenants.values().flat_map(|tenant| &tenant.peers);
        let wanted = Wanted {
            key: secret.vpn_key(),
            port: site.fabric.vpn_port,
            mtu: site.tunnel_mtu(links)?,
            peers: peers
                .map(|peer| (peer.key, Peer::at(peer.addresses.map(Cidr::from).into_iter().collect())))
                .collect(),
            preshared: Some(secret),
        };
        self.vpn.take_over(&site.applied.node.transit.orphaned_peers);
        let link = self.vpn.sync(links, wanted, thorough)?;
        // A client drops an ICMP error, such as a rejection, unless it comes from within its AllowedIPs.
        let own = Address { address: site.fabric.vpn_pool.first(), prefix_len: 32 };
        addresses::make_equal(links, link, &[own].into(), |it| it.address.is_ipv4())?;
        let transit = site.applied.node.index().map(|index| site.plan.transit_address(index));
        let from = |source| Route { link, gateway: None, source };
        Ok([(site.plan.peer_range(), from(transit)), (site.fabric.vpn_pool, from(Some(own.address)))].into())
    }

    pub(super) fn sync_bridges(
        &mut self,
        links: &mut Links,
        site: Option<&Site<'_>>,
        thorough: bool,
    ) -> anyhow::Result<Routes> {
        self.unresolved.clear();
        let device = match site.filter(|site| site.applied.node.is_gateway()) {
            Some(site) => Some(self.bridge_device(links, site, thorough)?),
            None => self.bridges.remove(links).map(|()| None)?,
        };
        let mut routes = Routes::new();
        for (site, bridge) in
            site.iter().flat_map(|site| site.applied.bridges.values().map(move |bridge| (site, bridge)))
        {
            for range in bridge.tunnel.remote.iter() {
                let (link, gateway) = match site.applied.node.course_to(bridge, range.is_ipv4()) {
                    _ if site.applied.node.holds(bridge) => (device, None),
                    Some(Course::NextHop(gateway)) => (Some(site.primary()?), Some(gateway)),
                    Some(Course::Tunnel) => (site.transit_link, None),
                    // The rules drop what has no route.
                    None => (None, None),
                };
                let source = site.own_address(range.is_ipv4()).filter(|&own| links.holding(own).is_some());
                routes.extend(link.map(|link| (range, Route { link, gateway, source })));
            }
        }
        Ok(routes)
    }

    fn bridge_device(&mut self, links: &mut Links, site: &Site<'_>, thorough: bool) -> anyhow::Result<u32> {
        let held = || site.applied.held_bridges().map(|(_, bridge)| &bridge.tunnel);
        self.endpoints.retain(|endpoint| held().any(|tunnel| tunnel.endpoint.as_deref() == Some(endpoint)));
        let prefer_ipv4 = site.own_address(true).is_some();
        let mut unresolved = BTreeMap::new();
        let mut peers = BTreeMap::new();
        for (key, bridge) in site.applied.held_bridges() {
            let endpoint =
                bridge.tunnel.endpoint.as_ref().map(|endpoint| self.endpoints.resolve(endpoint, prefer_ipv4));
            let endpoint = endpoint
                .and_then(|found| found.map_err(|error| unresolved.insert(key.clone(), error.to_string())).ok());
            peers.insert(bridge.tunnel.key, Peer { allowed: bridge.tunnel.remote.clone(), endpoint });
        }
        self.unresolved = unresolved;
        let key = self.secret(site)?.bridge_key();
        let wanted =
            Wanted { key, port: site.fabric.bridge_port, mtu: site.tunnel_mtu(links)?, peers, preshared: None };
        self.bridges.note_seen_elsewhere(&site.applied.node.transit.bridge_endpoints);
        self.bridges.sync(links, wanted, thorough)
    }
}
