//! The node's devices, addresses and routes: for private addresses, the VPN, bridges, and the tunnel between nodes.

mod addresses;
mod endpoints;
pub mod inventory;
pub mod links;
pub mod monitor;
mod routes;
pub mod sockets;
pub mod sysctls;
mod transit;
mod tunnels;
mod upgrade;
pub mod wireguard;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::Instant;

use anyhow::Context;
use postern_crds::internal::{Fabric, Feature};
use postern_policy::Cidr;
use postern_policy::private::AddressPlan;

use self::links::{Links, Route};
use self::routes::OwnRoutes;
pub use self::transit::TransitTunnel;
pub use self::tunnels::{TunnelKeys, Tunnels};
use crate::rules::applied::AppliedState;
use crate::rules::saved;
use crate::settings::Folders;

pub const TENANT_DEVICE: &str = "tenant0";
pub const VPN_DEVICE: &str = "wg0";
pub const BRIDGE_DEVICE: &str = "fed0";
pub const TRANSIT_DEVICE: &str = "transit0";

/// The headers of IPv6, UDP and WireGuard.
const TUNNEL_OVERHEAD: u32 = 80;
/// Below this a link carries no IPv6.
const MIN_MTU: u32 = 1280;

/// What one feature needs of the routing table.
type Routes = BTreeMap<Cidr, Route>;

pub struct Network {
    links: Links,
    routes: OwnRoutes,
    pub tunnels: Tunnels,
    /// Until when the transit address stays where release 0.2.0 put it, if it is there.
    former_transit_until: Instant,
    /// The tenant addresses and the transit address as they were last put in place.
    addresses: Option<addresses::Wanted>,
    /// Whether someone may have changed them since they were last listed, which is slow when they are many.
    addresses_in_doubt: bool,
}

impl Network {
    pub fn open(tunnels: Tunnels) -> io::Result<Self> {
        Ok(Self {
            links: Links::open()?,
            routes: OwnRoutes::default(),
            tunnels,
            former_transit_until: Instant::now() + upgrade::LINGER,
            addresses: None,
            addresses_in_doubt: false,
        })
    }

    /// Learns from the last daemon which routes are Postern's, and tells the next.
    pub fn remembering_in(mut self, folders: &Folders) -> Self {
        self.routes = OwnRoutes::load(folders.routes(), saved::former_bridge_ranges(&folders.saved()));
        self
    }

    /// Whether this node still reaches the others as release 0.2.0 did.
    pub fn is_as_in_first_release(&mut self) -> io::Result<bool> {
        let links = nix::net::if_::if_nameindex()?;
        let former = upgrade::former_transit(&mut self.links, links.iter().map(|link| link.index()));
        Ok(former.is_some() && !self.routes.has_link_local_next_hops(&mut self.links))
    }

    /// Makes the network what `applied` needs, and tells how each feature fared. With `thorough`, what was put in
    /// place earlier is looked at again.
    ///
    /// The applied state's rules must be in force already: a tunnel or a route is never open without its filter.
    pub fn sync(&mut self, applied: &AppliedState, thorough: bool) -> BTreeMap<Feature, anyhow::Result<()>> {
        let mut site = applied.node.cluster.private.zip(applied.node.fabric.as_deref()).map(|(plan, fabric)| {
            let primary = applied.node.member().and_then(|member| self.links.holding_any(&member.addresses));
            Site { applied, plan, fabric, primary, transit_link: None }
        });
        let transit_link = self.tunnels.transit.sync(&mut self.links, site.as_ref(), thorough);
        if let Some(site) = &mut site {
            site.transit_link = transit_link;
        }
        let site = site.as_ref();
        let addresses = self.sync_addresses(site, thorough);
        let vpn = self.tunnels.sync_vpn(&mut self.links, site, thorough);
        let partners = self.tunnels.transit.route_partners(&mut self.links, site);
        let bridges = partners.and(self.tunnels.sync_bridges(&mut self.links, site, thorough));
        let outcomes = [(Feature::Addresses, addresses), (Feature::Gateway, vpn), (Feature::Federation, bridges)];
        let with_routes = outcomes
            .map(|(feature, wanted)| (feature, wanted.and_then(|it| self.routes.sync(&mut self.links, feature, &it))));
        with_routes.into()
    }

    /// Takes away the routes into bridges that are not for one of `kept`. This comes before their rules go.
    pub fn withdraw_bridge_routes(&mut self, kept: &BTreeSet<Cidr>) -> anyhow::Result<()> {
        self.routes.remove_unless(&mut self.links, Feature::Federation, kept)
    }

    /// Someone else may have changed our addresses, so the next thorough [`Self::sync`] lists them.
    pub fn recheck_addresses(&mut self) {
        self.addresses_in_doubt = true;
    }

    /// The bridges whose far end had no address at the last [`Self::sync`], each with the error.
    pub fn unresolved(&self) -> &BTreeMap<String, String> {
        &self.tunnels.unresolved
    }

    pub fn close_tunnels(&mut self) -> anyhow::Result<()> {
        self.tunnels.close(&mut self.links)
    }

    fn sync_addresses(&mut self, site: Option<&Site<'_>>, thorough: bool) -> anyhow::Result<Routes> {
        let now = Instant::now();
        if site.is_some_and(|site| site.applied.node.has_old_neighbours) {
            self.former_transit_until = now + upgrade::LINGER;
        }
        let wanted = addresses::wanted(site, now < self.former_transit_until)?;
        if (thorough && self.addresses_in_doubt) || self.addresses.as_ref() != Some(&wanted) {
            self.addresses_in_doubt = false;
            let before = self.addresses.take();
            addresses::sync(&mut self.links, &wanted, before.as_ref())?;
            self.addresses = Some(wanted);
        }
        site.map_or(Ok(Routes::new()), addresses::routes)
    }
}

/// A node of a cluster that has private addresses.
struct Site<'a> {
    applied: &'a AppliedState,
    plan: AddressPlan,
    fabric: &'a Fabric,
    /// The link that has the node's first address.
    primary: Option<u32>,
    /// The tunnel between nodes, while it is up.
    transit_link: Option<u32>,
}

impl Site<'_> {
    fn primary(&self) -> anyhow::Result<u32> {
        self.primary.context("no link has any of the Node's addresses")
    }

    fn tunnel_mtu(&self, links: &mut Links) -> anyhow::Result<u32> {
        let underlay = links.by_index(self.primary()?).context("the node's first link is gone")?;
        Ok(underlay.mtu.saturating_sub(TUNNEL_OVERHEAD).max(MIN_MTU))
    }

    fn own_address(&self, ipv4: bool) -> Option<IpAddr> {
        self.applied.node.member()?.address(ipv4)
    }
}
