//! The part of a sweep that runs on another thread.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use jiff::Timestamp;

use super::SweepScope;
use super::judge::Judge;
use crate::dns::Learning;
use crate::place::{Place, lock};
use crate::rules::applied::AppliedState;
use crate::rules::conntrack::{Conntrack, ConntrackEntry};

/// The connections whose label seemed wrong.
pub type Suspects = Vec<(Place, ConntrackEntry)>;

/// One place's share of the work.
pub struct Listing {
    pub place: Place,
    pub conntrack: Arc<Mutex<Conntrack>>,
    pub applied: AppliedState,
    pub listed: SweepScope,
    pub judged: SweepScope,
}

/// Returns those of the `judged` connections whose label is wrong. The `forgetful` tenants forget the expired names of
/// the addresses to which none of the `listed` connections goes.
pub fn list_and_forget(listings: Vec<Listing>, forgetful: Vec<String>, learning: &Learning) -> io::Result<Suspects> {
    let (began, mut suspects) = (Timestamp::now().as_second(), Suspects::new());
    let mut in_use = BTreeMap::from_iter(forgetful.into_iter().map(|tenant| (tenant, BTreeSet::<IpAddr>::new())));
    for Listing { place, conntrack, applied, listed, judged } in listings {
        let mut judge = Judge::new(&applied, learning);
        let wrong = lock(&conntrack).find(listed.sources(), |flow| {
            if let Some(addresses) = applied.tenant_of(flow.opener()).and_then(|tenant| in_use.get_mut(tenant)) {
                addresses.extend(applied.services.with_relatives(&flow.destinations().into()));
            }
            judged.covers(flow) && judge.is_mislabelled(flow)
        })?;
        suspects.extend(wrong.into_iter().map(|entry| (place, entry)));
    }
    for (tenant, addresses) in in_use {
        if let Some(own) = learning.cache().existing_mut(&tenant) {
            own.forget(began, |address| addresses.contains(&address));
        }
    }
    Ok(suspects)
}
