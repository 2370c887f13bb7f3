//! The device `tenant0`, the tenant addresses on it, and the node's transit address.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Context;
use netlink_packet_route::link::InfoKind;
use nix::errno::Errno;

use super::links::{Address, Links, Route};
use super::{Routes, Site, TENANT_DEVICE};

#[derive(Debug, Default, PartialEq)]
pub struct Wanted {
    /// The links that may have a stale transit address.
    uplinks: BTreeSet<u32>,
    /// With its link. `None` for a node without an index, which has no `tenant0` either.
    transit: Option<(u32, Address)>,
    tenants: BTreeSet<Address>,
}

pub fn wanted(site: Option<&Site<'_>>) -> anyhow::Result<Wanted> {
    let Some(site) = site else { return Ok(Wanted::default()) };
    let transit =
        site.world.node.index().map(|index| Address { address: site.plan.transit_address(index), prefix_len: 64 });
    let tenants = site.world.tenants.values().filter_map(|tenant| tenant.address);
    Ok(Wanted {
        uplinks: site.world.node.uplinks.clone(),
        transit: transit.map(|address| site.primary().map(|link| (link, address))).transpose()?,
        tenants: tenants.map(|address| Address { address, prefix_len: 128 }).collect(),
    })
}

/// `fd00:HASH::INDEX/64`, of any hash: the cluster's id may have changed.
fn looks_like_transit(address: &Address) -> bool {
    matches!(address, Address { address: IpAddr::V6(it), prefix_len: 64 } if matches!(it.segments(), [0xfd00, _, 0, 0, 0, 0, 0, 1..1024]))
}

pub fn sync(links: &mut Links, wanted: &Wanted, before: Option<&Wanted>) -> anyhow::Result<()> {
    for &link in wanted.uplinks.iter().chain(before.iter().flat_map(|before| &before.uplinks)).collect::<BTreeSet<_>>()
    {
        let own = wanted.transit.filter(|(primary, _)| *primary == link).map(|(_, address)| address);
        make_equal(links, link, &own.into_iter().collect(), looks_like_transit)?;
    }
    if wanted.transit.is_none() {
        return links.remove_ours(TENANT_DEVICE).with_context(|| format!("removing {TENANT_DEVICE}"));
    }
    let device = tenant_device(links).with_context(|| format!("setting up {TENANT_DEVICE}"))?;
    make_equal(links, device, &wanted.tenants, |address| address.prefix_len == 128)
}

fn tenant_device(links: &mut Links) -> anyhow::Result<u32> {
    if links.by_name(TENANT_DEVICE).is_none() {
        // An empty bridge holds addresses just as well, on a kernel that has no dummy devices.
        match links.create(TENANT_DEVICE, InfoKind::Dummy) {
            Err(error) if error.raw_os_error() == Some(Errno::EOPNOTSUPP as i32) => {
                links.create(TENANT_DEVICE, InfoKind::Bridge)
            }
            created => created,
        }?;
    }
    let device = links.by_name(TENANT_DEVICE).context("it is gone again")?;
    links.bring_up(&device, device.mtu)?;
    Ok(device.index)
}

pub fn make_equal(
    links: &mut Links,
    link: u32,
    wanted: &BTreeSet<Address>,
    is_ours: fn(&Address) -> bool,
) -> anyhow::Result<()> {
    // A link that has gone has no addresses.
    let present: BTreeSet<Address> = links.addresses(link).unwrap_or_default().into_iter().filter(is_ours).collect();
    present.symmetric_difference(wanted).try_for_each(|&address| {
        let adds = wanted.contains(&address);
        let verb = if adds { "adding" } else { "removing" };
        links.set_address(link, address, adds).with_context(|| format!("{verb} the address {}", address.address))
    })
}

/// To each other node's range, through its transit address.
pub fn routes(site: &Site<'_>) -> anyhow::Result<Routes> {
    let Some(own) = site.world.node.index() else { return Ok(Routes::new()) };
    let (link, source) = (site.primary()?, Some(site.plan.transit_address(own)));
    let others = site.fabric.nodes.iter().filter_map(|node| node.index).filter(|&index| index != own);
    let route = |index: u16| Route { link, gateway: Some(site.plan.transit_address(index)), source };
    Ok(others.map(|index| (site.plan.node_range(index), route(index))).collect())
}
