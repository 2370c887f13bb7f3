//! The device `tenant0` with the tenants' addresses and the node's transit address, and the link-local address by which
//! other nodes reach this one.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, ensure};
use netlink_packet_route::link::InfoKind;
use nix::errno::Errno;

use super::links::{Address, Links, Route};
use super::{Routes, Site, TENANT_DEVICE, upgrade};
use crate::rules::applied::transit::{Way, direct_probe_address, probe_address, probe_range};

#[derive(Debug, Default, PartialEq)]
pub struct Wanted {
    /// The links that may have a stale address of ours.
    uplinks: BTreeSet<u32>,
    /// With its link. `None` on a node that uses its uplink for no neighbour.
    link_local: Option<(u32, Address)>,
    /// Empty on a node without an index, which has no `tenant0`.
    on_device: BTreeSet<Address>,
    /// The transit address that release 0.2.0 put on an uplink, while that must stay.
    kept_on_uplink: Option<IpAddr>,
}

pub fn wanted(site: Option<&Site<'_>>, keeps_former_transit: bool) -> anyhow::Result<Wanted> {
    let Some(site) = site else { return Ok(Wanted::default()) };
    let (node, uplinks) = (&site.applied.node, site.applied.node.uplinks.clone());
    let lone = |address: IpAddr| Address { address, prefix_len: 128 };
    let mut link_local = None;
    if node.transit.uses_uplink() {
        let own = node.index().map_or_else(
            || direct_probe_address(site.plan, &node.name, None),
            |index| site.plan.link_local_address(index),
        );
        link_local = Some((site.primary()?, lone(own)));
    }
    let Some(index) = node.index() else { return Ok(Wanted { uplinks, link_local, ..Wanted::default() }) };
    let transit = site.plan.transit_address(index);
    let tenants = site.applied.tenants.values().filter_map(|tenant| tenant.address);
    Ok(Wanted {
        uplinks,
        link_local,
        on_device: tenants.chain([transit]).map(lone).collect(),
        kept_on_uplink: keeps_former_transit.then_some(transit),
    })
}

/// `fe80::fd00:HASH:0:INDEX/128`, of any hash: the cluster's id may have changed. Or a probe address.
fn is_our_link_local(address: &Address) -> bool {
    let Address { address: IpAddr::V6(address), prefix_len: 128 } = address else { return false };
    matches!(address.segments(), [0xfe80, 0, 0, 0, 0xfd00, _, 0, 1..1024]) || probe_range().contains((*address).into())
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
    if wanted.on_device.is_empty() {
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

/// To each neighbour's transit and probe addresses and, from a node that has a role, to its range.
pub fn routes(site: &Site<'_>) -> anyhow::Result<Routes> {
    let node = &site.applied.node;
    let source = node.index().map(|own| site.plan.transit_address(own));
    let mut routes = Routes::new();
    if node.transit.is_unprobed {
        return Ok(routes);
    }
    // A rule's answer to a probe is routed without regard to the link that the probe came by.
    let on_link = |link: u32| Route { link, gateway: None, source: None };
    for (name, neighbour) in &node.transit.neighbours {
        if let (Some(_), Some(link)) = (neighbour.peer, site.transit_link) {
            routes.insert(probe_address(name).into(), on_link(link));
        }
        if neighbour.index.is_none() && neighbour.way != Some(Way::Tunnel) {
            routes.insert(direct_probe_address(site.plan, name, None).into(), on_link(site.primary()?));
        }
    }
    for (index, way) in node.transit.neighbours.values().filter_map(|it| Some((it.index?, it.way))) {
        let route = match (way, site.transit_link) {
            (Some(Way::Tunnel), Some(link)) if source.is_some() => Route { link, gateway: None, source },
            (Some(Way::Tunnel), _) => continue,
            _ => Route { link: site.primary()?, gateway: Some(node.next_hop(site.plan, index)), source },
        };
        if source.is_some() {
            routes.insert(site.plan.node_range(index), route);
        }
        let transit = site.plan.transit_address(index);
        if route.gateway != Some(transit) {
            routes.insert(transit.into(), route);
        }
    }
    Ok(routes)
}
