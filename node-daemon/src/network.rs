//! The node's devices, addresses and routes: for private addresses, the VPN and bridges.

mod addresses;
mod endpoints;
pub mod links;
pub mod monitor;
mod routes;
pub mod sysctls;
mod tunnels;
pub mod wireguard;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use anyhow::Context;
use postern_crds::internal::{Fabric, Feature};
use postern_policy::Cidr;
use postern_policy::private::AddressPlan;

use self::links::{Links, Route};
pub use self::tunnels::{Keys, Tunnels};
use crate::world::World;

pub const TENANT_DEVICE: &str = "tenant0";
pub const VPN_DEVICE: &str = "wg0";
pub const BRIDGE_DEVICE: &str = "fed0";

/// What one feature needs of the routing table.
type Routes = BTreeMap<Cidr, Route>;

pub struct Network {
    links: Links,
    pub tunnels: Tunnels,
    /// The tenant addresses and the transit address as they were last put in place.
    addresses: Option<addresses::Wanted>,
    /// Whether someone may have changed them since they were last listed, which is slow when they are many.
    pub addresses_in_doubt: bool,
}

impl Network {
    pub fn open(tunnels: Tunnels) -> io::Result<Self> {
        Ok(Self { links: Links::open()?, tunnels, addresses: None, addresses_in_doubt: false })
    }

    /// Makes the network what `world` needs, and tells how each feature fared. With `thorough`, what was put in
    /// place earlier is looked at again.
    ///
    /// The world's rules must be in force already: a tunnel or a route is never open without its filter.
    pub fn sync(&mut self, world: &World, thorough: bool) -> BTreeMap<Feature, anyhow::Result<()>> {
        let site = world.node.cluster.private.zip(world.node.fabric.as_deref()).map(|(plan, fabric)| {
            let primary =
                world.node.member().and_then(|member| member.addresses.iter().find_map(|&it| self.links.holding(it)));
            Site { world, plan, fabric, primary }
        });
        let site = site.as_ref();
        let addresses = self.sync_addresses(site, thorough);
        let vpn = self.tunnels.sync_vpn(&mut self.links, site, thorough);
        let bridges = self.tunnels.sync_bridges(&mut self.links, site, thorough);
        let outcomes = [(Feature::Addresses, addresses), (Feature::Gateway, vpn), (Feature::Federation, bridges)];
        let with_routes = outcomes
            .map(|(feature, wanted)| (feature, wanted.and_then(|it| routes::sync(&mut self.links, feature, &it))));
        with_routes.into()
    }

    /// Takes away the routes into bridges that are not for one of `kept`. This comes before their rules go.
    pub fn withdraw_bridge_routes(&mut self, kept: &BTreeSet<Cidr>) -> anyhow::Result<()> {
        routes::remove_unless(&mut self.links, Feature::Federation, |range, _| kept.contains(&range)).map(drop)
    }

    pub fn close_tunnels(&mut self) -> anyhow::Result<()> {
        self.tunnels.close(&mut self.links)
    }

    fn sync_addresses(&mut self, site: Option<&Site<'_>>, thorough: bool) -> anyhow::Result<Routes> {
        let wanted = addresses::wanted(site)?;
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
    world: &'a World,
    plan: AddressPlan,
    fabric: &'a Fabric,
    /// The link that has the node's first address.
    primary: Option<u32>,
}

impl Site<'_> {
    fn primary(&self) -> anyhow::Result<u32> {
        self.primary.context("no link has any of the Node's addresses")
    }

    fn own_address(&self, ipv4: bool) -> Option<IpAddr> {
        self.world.node.member()?.address(ipv4)
    }
}
