//! The device `tenant0` with the tenants' addresses and the node's transit address, and the link-local address by which
//! other nodes reach this one.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, ensure};
use netlink_packet_route::link::InfoKind;
use nix::errno::Errno;

use super::links::{Address, Links, Route};
use super::{Routes, Site, TENANT_DEVICE, upgrade};

#[derive(Debug, Default, PartialEq)]
pub struct Wanted {
    /// The links that may have a stale address of ours.
    uplinks: BTreeSet<u32>,
    /// With its link. `None` for a node without an index, which has no `tenant0` either.
    link_local: Option<(u32, Address)>,
    on_device: BTreeSet<Address>,
    /// The transit address that release 0.2.0 put on an uplink, while that must stay.
    kept_on_uplink: Option<IpAddr>,
}

pub fn wanted(site: Option<&Site<'_>>, keeps_former_transit: bool) -> anyhow::Result<Wanted> {
    let Some(site) = site else { return Ok(Wanted::default()) };
    let uplinks = site.applied.node.uplinks.clone();
    let Some(index) = site.applied.node.index() else { return Ok(Wanted { uplinks, ..Wanted::default() }) };
    let lone = |address: IpAddr| Address { address, prefix_len: 128 };
    let transit = site.plan.transit_address(index);
    let tenants = site.applied.tenants.values().filter_map(|tenant| tenant.address);
    Ok(Wanted {
        uplinks,
        link_local: Some((site.primary()?, lone(site.plan.link_local_address(index)))),
        on_device: tenants.chain([transit]).map(lone).collect(),
        kept_on_uplink: keeps_former_transit.then_some(transit),
    })
}

/// `fe80::fd00:HASH:0:INDEX/128`, of any hash: the cluster's id may have changed.
fn is_our_link_local(address: &Address) -> bool {
    let Address { address: IpAddr::V6(address), prefix_len: 128 } = address else { return false };
    matches!(address.segments(), [0xfe80, 0, 0, 0, 0xfd00, _, 0, 1..1024])
}

pub fn sync(links: &mut Links, wanted: &Wanted, before: Option<&Wanted>) -> anyhow::Result<()> {
    let uplinks = BTreeSet::from_iter(wanted.uplinks.iter().chain(before.iter().flat_map(|it| &it.uplinks)).copied());
    for &link in &uplinks {
        let own = wanted.link_local.filter(|(primary, _)| *primary == link).map(|(_, address)| address);
        make_equal(links, link, &own.into_iter().collect(), is_our_link_local)?;
    }
    if let Some((link, former)) = upgrade::former_transit(links, uplinks)
        && wanted.kept_on_uplink != Some(former.address)
    {
        links.set_address(link, former, false).with_context(|| format!("removing the address {}", former.address))?;
    }
    if wanted.link_local.is_none() {
        return links.remove_ours(TENANT_DEVICE).with_context(|| format!("removing {TENANT_DEVICE}"));
    }
    let device = tenant_device(links).with_context(|| format!("setting up {TENANT_DEVICE}"))?;
    make_equal(links, device, &wanted.on_device, |address| address.prefix_len == 128)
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
    ensure!(device.ours, "a device of that name exists that Postern did not make");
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

/// To each other node's range, and to its transit address.
pub fn routes(site: &Site<'_>) -> anyhow::Result<Routes> {
    let node = &site.applied.node;
    let Some(own) = node.index() else { return Ok(Routes::new()) };
    let (link, source) = (site.primary()?, Some(site.plan.transit_address(own)));
    let mut routes = Routes::new();
    for index in site.fabric.nodes.iter().filter_map(|node| node.index).filter(|&index| index != own) {
        let route = Route { link, gateway: Some(node.next_hop(site.plan, index)), source };
        routes.insert(site.plan.node_range(index), route);
        if !node.has_old_neighbours {
            routes.insert(site.plan.transit_address(index).into(), route);
        }
    }
    Ok(routes)
}
