//! Each feature's routes. A protocol number of its own marks them, so that stale ones can be found.

use anyhow::Context;
use postern_crds::internal::Feature;
use postern_policy::Cidr;

use super::Routes;
use super::links::{Links, Route};

/// `ip route show proto 196` lists those of private addresses, 197 the VPN's and 198 the bridges'.
fn protocol(feature: Feature) -> u8 {
    195 + feature as u8
}

pub fn is_ours(number: u8) -> bool {
    [Feature::Addresses, Feature::Gateway, Feature::Federation].map(protocol).contains(&number)
}

pub fn sync(links: &mut Links, feature: Feature, wanted: &Routes) -> anyhow::Result<()> {
    let present = remove_unless(links, feature, |range, route| wanted.get(&range) == Some(&route))?;
    // One route that the kernel refuses does not keep the others out.
    let missing = wanted.iter().filter(|(range, _)| !present.contains_key(range));
    let results = missing.map(|(&range, &route)| {
        let via = route
            .gateway
            .map(|gateway| format!(" via {gateway}, which must be on this node's own network"))
            .unwrap_or_default();
        links
            .set_route(protocol(feature), range, Some(route))
            .with_context(|| format!("adding a route to {range}{via}"))
    });
    Vec::from_iter(results).into_iter().collect()
}

/// Returns the routes that stay.
pub fn remove_unless(
    links: &mut Links,
    feature: Feature,
    keep: impl Fn(Cidr, Route) -> bool,
) -> anyhow::Result<Routes> {
    let present = links.routes(protocol(feature)).context("listing routes")?;
    let (kept, stale): (Routes, Routes) = present.into_iter().partition(|&(range, route)| keep(range, route));
    for range in stale.into_keys() {
        links.set_route(protocol(feature), range, None).with_context(|| format!("removing the route to {range}"))?;
    }
    Ok(kept)
}
