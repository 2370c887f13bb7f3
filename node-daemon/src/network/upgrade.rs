//! What release 0.2.0 left on a node, and how it is told from other programs' addresses and routes.
//!
//! That release had the transit address on the node's primary link, where flannel takes it for the node's own, and
//! routed to the other nodes through theirs. Its daemons know no other way, so the address stays until none is left. Its
//! routes had protocol numbers that are FRR's.

use std::net::IpAddr;
use std::time::Duration;

use postern_crds::internal::Feature;
use postern_policy::Cidr;

use super::TENANT_DEVICE;
use super::links::{Address, Links, Route};

/// Each daemon learns within one inspection that the upgrade is over. The address stays long enough for all of them to
/// have changed their routes.
pub const LINGER: Duration = Duration::from_secs(12);

pub fn former_protocol(feature: Feature) -> u8 {
    195 + feature as u8
}

/// The hash and the index of `fd00:HASH::INDEX`.
fn as_transit(address: IpAddr) -> Option<(u16, u16)> {
    let IpAddr::V6(address) = address else { return None };
    match address.segments() {
        [0xfd00, hash, 0, 0, 0, 0, 0, index @ 1..1024] => Some((hash, index)),
        _ => None,
    }
}

/// Whether it leads into a device of ours, or to another node's range through that node's transit address.
pub fn is_former_route(links: &mut Links, range: Cidr, route: Route) -> bool {
    let node_range = |(hash, index): (u16, u16)| Cidr::around([0xfd00, hash, index, 0, 0, 0, 0, 0].into(), 48);
    route.gateway.and_then(as_transit).and_then(node_range) == Some(range)
        || links.by_index(route.link).is_some_and(|link| link.ours)
}

/// The transit address on one of these links, after that link. Release 0.2.0 had it only together with `tenant0`, and
/// this release puts the same address on that device.
pub fn former_transit(links: &mut Links, candidates: impl IntoIterator<Item = u32>) -> Option<(u32, Address)> {
    let device = links.by_name(TENANT_DEVICE).filter(|device| device.ours)?;
    let mut on_device = links.addresses(device.index).ok()?.into_iter().map(|it| it.address);
    let current = on_device.find(|&address| as_transit(address).is_some());
    let is_former = |it: &Address| {
        it.prefix_len == 64 && as_transit(it.address).is_some() && current.is_none_or(|current| current == it.address)
    };
    candidates.into_iter().find_map(|link| Some((link, links.addresses(link).ok()?.into_iter().find(is_former)?)))
}
