//! Each feature's routes. A protocol number marks them, but any program may use any number. So a route is changed only
//! if it is also in the list of those that Postern has added since the boot.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::Context;
use postern_crds::internal::Feature;
use postern_policy::Cidr;

use super::links::{Links, Route, RouteMark};
use super::{Routes, upgrade};
use crate::state_file;

/// `ip route show proto 214` lists those of private addresses, 215 the VPN's and 216 the bridges'.
pub fn protocol(feature: Feature) -> u8 {
    213 + feature as u8
}

fn mark(feature: Feature) -> RouteMark {
    RouteMark::in_main_table(protocol(feature))
}

pub fn has_our_protocol(number: u8) -> bool {
    [Feature::Addresses, Feature::Gateway, Feature::Federation].map(protocol).contains(&number)
}

#[derive(Default)]
pub struct OwnRoutes {
    file: Option<PathBuf>,
    added: BTreeSet<(Feature, Cidr)>,
    /// The features that have no route of release 0.2.0 left.
    upgraded: BTreeSet<Feature>,
    /// The ranges of the bridges that release 0.2.0 had, if that was the last daemon here.
    former_bridges: BTreeSet<Cidr>,
}

impl OwnRoutes {
    pub fn load(file: PathBuf, former_bridges: BTreeSet<Cidr>) -> Self {
        Self {
            added: state_file::read(&file).into_iter().collect(),
            file: Some(file),
            upgraded: BTreeSet::new(),
            former_bridges,
        }
    }

    /// Whether a route to another node leads to a link-local address, as none of release 0.2.0 does.
    pub fn has_link_local_next_hops(&self, links: &mut Links) -> bool {
        let routes = links.routes(mark(Feature::Addresses)).unwrap_or_default();
        routes
            .iter()
            .any(|(_, route)| matches!(route.gateway, Some(std::net::IpAddr::V6(it)) if it.is_unicast_link_local()))
    }

    pub fn sync(&mut self, links: &mut Links, feature: Feature, wanted: &Routes) -> anyhow::Result<()> {
        let present = self.present(links, feature, wanted)?;
        remove_stale(links, &present, wanted)?;
        self.note(feature, wanted.keys().copied());
        add_missing(links, mark(feature), &present, wanted)?;
        self.upgraded.insert(feature);
        Ok(())
    }

    pub fn remove_unless(&mut self, links: &mut Links, feature: Feature, kept: &BTreeSet<Cidr>) -> anyhow::Result<()> {
        let present = self.present(links, feature, &Routes::new())?;
        let mut stale = present.into_iter().filter(|(_, range, _)| !kept.contains(range));
        stale.try_for_each(|(mark, range, route)| remove(links, mark, range, route))
    }

    /// The feature's routes, each after its mark. One that is exactly as wanted is ours even if the list was lost.
    fn present(
        &self,
        links: &mut Links,
        feature: Feature,
        wanted: &Routes,
    ) -> anyhow::Result<Vec<(RouteMark, Cidr, Route)>> {
        let mut present = Vec::new();
        for (range, route) in links.routes(mark(feature)).context("listing routes")? {
            if self.added.contains(&(feature, range)) || wanted.get(&range) == Some(&route) {
                present.push((mark(feature), range, route));
            }
        }
        if !self.upgraded.contains(&feature) {
            let former = RouteMark::in_main_table(upgrade::former_protocol(feature));
            for (range, route) in links.routes(former).context("listing routes")? {
                let is_a_bridges = feature == Feature::Federation && self.former_bridges.contains(&range);
                if is_a_bridges || wanted.get(&range) == Some(&route) || upgrade::is_former_route(links, range, route) {
                    present.push((former, range, route));
                }
            }
        }
        Ok(present)
    }

    /// A route is in the file before it is in the kernel.
    fn note(&mut self, feature: Feature, ranges: impl Iterator<Item = Cidr>) {
        let others = self.added.iter().copied().filter(|(own, _)| *own != feature);
        let added = BTreeSet::from_iter(others.chain(ranges.map(|range| (feature, range))));
        if added != self.added {
            self.added = added;
            if let Some(file) = &self.file {
                state_file::write(file, &self.added);
            }
        }
    }
}

/// Makes the routes with this mark equal to `wanted`. It is for a table that nobody else uses.
pub fn sync_table(links: &mut Links, mark: RouteMark, wanted: &Routes) -> anyhow::Result<()> {
    let found = links.routes(mark).context("listing routes")?;
    let present = Vec::from_iter(found.into_iter().map(|(range, route)| (mark, range, route)));
    remove_stale(links, &present, wanted)?;
    add_missing(links, mark, &present, wanted)
}

fn remove_stale(links: &mut Links, present: &[(RouteMark, Cidr, Route)], wanted: &Routes) -> anyhow::Result<()> {
    let mut stale = present.iter().filter(|(_, range, _)| !wanted.contains_key(range));
    stale.try_for_each(|&(mark, range, route)| remove(links, mark, range, route))
}

/// One route that the kernel refuses does not keep the others out.
fn add_missing(
    links: &mut Links,
    mark: RouteMark,
    present: &[(RouteMark, Cidr, Route)],
    wanted: &Routes,
) -> anyhow::Result<()> {
    let present = BTreeMap::from_iter(present.iter().map(|&(mark, range, route)| (range, (mark, route))));
    let mut outcome = Ok(());
    for (&range, &route) in wanted.iter().filter(|&(range, &route)| present.get(range) != Some(&(mark, route))) {
        // A route of ours is replaced in one step, so that no packet misses it.
        let added = links.add_route(mark, range, route, present.contains_key(&range));
        outcome = outcome.and(added.with_context(|| match route.gateway {
            Some(gateway) => {
                format!("adding a route to {range} via {gateway}, which must be on this node's own network")
            }
            None => format!("adding a route to {range}"),
        }));
    }
    outcome
}

fn remove(links: &mut Links, mark: RouteMark, range: Cidr, route: Route) -> anyhow::Result<()> {
    links.remove_route(mark, range, route).with_context(|| format!("removing the route to {range}"))
}
