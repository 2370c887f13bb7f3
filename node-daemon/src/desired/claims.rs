//! Which tenant has each UID on this node.
//!
//! The operator gives a UID to one tenant at a time, but writes their Plans side by side. So the Plan that takes a UID
//! can come before the one that gives it up, and then the later claim counts.

use std::collections::BTreeMap;

/// For each UID, the tenants whose Plans have it, each after the version of the Plan that first did. The oldest is first.
#[derive(Default)]
pub struct UidClaims(BTreeMap<u32, Vec<(i64, String)>>);

impl UidClaims {
    /// Notes that a tenant's Plan had the UID `old` and has `new` in this version. Returns the other tenants concerned.
    pub fn update(&mut self, tenant: &str, old: Option<u32>, new: Option<u32>, version: i64) -> Vec<String> {
        if old == new {
            return Vec::new();
        }
        if let Some(uid) = old {
            self.0.entry(uid).or_default().retain(|(_, claimant)| claimant != tenant);
        }
        let rivals = Vec::from_iter(old.into_iter().chain(new).flat_map(|uid| self.claimants(uid)).map(str::to_owned));
        if let Some(uid) = old.filter(|&uid| self.claimants(uid).next().is_none()) {
            self.0.remove(&uid);
        }
        if let Some(uid) = new {
            let claims = self.0.entry(uid).or_insert_with(|| Vec::with_capacity(1));
            claims.push((version, tenant.to_owned()));
            claims.sort();
        }
        rivals
    }

    /// The last one has the UID.
    pub fn claimants(&self, uid: u32) -> impl DoubleEndedIterator<Item = &str> {
        self.0.get(&uid).into_iter().flatten().map(|(_, tenant)| tenant.as_str())
    }
}
