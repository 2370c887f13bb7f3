//! The pairs of name and address that each tenant has learnt.
//!
//! A pair is current until its TTL and a grace period have passed. It is *listed* if a rule speaks of its name. The
//! others are kept in case a rule comes to, and never displace a listed one. A listed pair that has expired is
//! remembered for as long as a connection to the address is open: a sweep must still know why that was allowed.
//! The kernel expires nothing by itself, so what was learnt keeps working while no daemon runs.

mod journal;
mod tenant;

use std::collections::BTreeMap;
use std::path::PathBuf;

use self::journal::Journal;
pub use self::tenant::TenantCache;
use crate::settings::Folders;

/// Seconds since 1970.
pub type Time = i64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub grace_seconds: u32,
    /// How many listed pairs a tenant can have current. It can have as many unlisted ones, and as many aliases.
    pub per_tenant: usize,
}

#[derive(Default)]
pub struct DnsCache {
    limits: Limits,
    /// It has a file for each tenant, so that a tenant's look-ups never rewrite another's pairs.
    folder: PathBuf,
    tenants: BTreeMap<String, TenantCache>,
}

impl DnsCache {
    /// What was current when the last daemon stopped gets a new grace period: it was not there to see it renewed.
    pub fn load(folders: &Folders, limits: Limits, now: Time) -> Self {
        let mut cache = Self { limits, folder: folders.names(), tenants: BTreeMap::new() };
        let earliest = now + Time::from(limits.grace_seconds);
        for (tenant, (address, name, expiry)) in journal::read_all(folders) {
            cache.tenant_mut(&tenant).restore(address, name, expiry.map(|expiry| expiry.max(earliest)));
        }
        for tenant in cache.tenants.values_mut() {
            tenant.take_changes();
            tenant.save();
        }
        journal::remove_former(folders);
        cache
    }

    pub fn tenant(&self, name: &str) -> Option<&TenantCache> {
        self.tenants.get(name)
    }

    pub fn existing_mut(&mut self, name: &str) -> Option<&mut TenantCache> {
        self.tenants.get_mut(name)
    }

    pub fn tenant_mut(&mut self, name: &str) -> &mut TenantCache {
        let empty = || TenantCache::new(self.limits, Journal::new(&self.folder, name));
        self.tenants.entry(name.to_owned()).or_insert_with(empty)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&String, &TenantCache)> {
        self.tenants.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.tenants.is_empty()
    }

    pub fn remove_empty_tenants(&mut self) {
        for (_, tenant) in self.tenants.extract_if(.., |_, tenant| tenant.is_empty()) {
            tenant.remove_file();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;
    use std::path::Path;

    use postern_policy::HostName;

    use super::*;

    const LIMITS: Limits = Limits { grace_seconds: 10, per_tenant: 2 };

    fn load(folder: &Path, now: Time) -> DnsCache {
        DnsCache::load(
            &Folders { state_dir: folder.into(), data_dir: folder.into(), pod_namespaces: None },
            LIMITS,
            now,
        )
    }

    fn address(n: u8) -> IpAddr {
        [192, 0, 2, n].into()
    }

    fn name() -> HostName {
        "a.example".parse().unwrap()
    }

    #[test]
    fn a_name_is_current_for_its_ttl_and_the_grace_and_remembered_while_in_use() {
        let folder = tempfile::tempdir().unwrap();
        let mut cache = load(folder.path(), 0);
        let acme = cache.tenant_mut("acme");
        let counts = |it: &TenantCache| (it.listed(address(1)).count(), it.remembered(address(1)).count());
        acme.learn(&name(), address(1), 5, true, 100);
        acme.learn(&name(), address(1), 0, true, 101);
        acme.expire(115, 9);
        assert_eq!(counts(acme), (1, 1));
        acme.expire(116, 9);
        acme.forget(200, |_| true);
        acme.forget(116, |_| false);
        assert_eq!(counts(acme), (0, 1));
        acme.forget(117, |_| false);
        assert_eq!(counts(acme), (0, 0));
    }

    #[test]
    fn an_address_that_is_handed_on_to_an_alias_lasts_no_longer_for_it() {
        let folder = tempfile::tempdir().unwrap();
        let mut cache = load(folder.path(), 0);
        let acme = cache.tenant_mut("acme");
        acme.learn(&name(), address(1), 5, true, 100);
        for now in 100..=116 {
            for (address, ttl) in acme.addresses_of(&name(), now) {
                acme.learn(&name(), address, ttl, true, now);
            }
        }
        acme.expire(116, 9);
        assert_eq!(acme.listed_count(), 0);
    }

    #[test]
    fn a_tenant_at_its_limit_loses_its_own_oldest_name_and_a_successor_knows_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let mut cache = load(folder.path(), 0);
        for (tenant, n) in [("other", 1), ("acme", 1), ("acme", 2), ("acme", 3)] {
            let own = cache.tenant_mut(tenant);
            assert_eq!(own.learn(&name().exact(), address(n), 0, true, n.into()), u64::from(n == 3));
            own.save();
        }
        let successor = load(folder.path(), 1000);
        let listed = |tenant, n| Vec::from_iter(successor.tenant(tenant).unwrap().listed(address(n)).cloned());
        assert_eq!([listed("other", 1), listed("acme", 2), listed("acme", 3)], [(); 3].map(|()| vec![name().exact()]));
        assert_eq!(listed("acme", 1), []);
    }

    #[test]
    fn names_that_no_rule_lists_displace_no_listed_one_and_count_once_a_rule_does() {
        let folder = tempfile::tempdir().unwrap();
        let mut cache = load(folder.path(), 0);
        let acme = cache.tenant_mut("acme");
        for n in 1..=5 {
            assert_eq!(acme.learn(&name(), address(n), 0, n == 1, n.into()), 0);
        }
        assert_eq!(acme.take_changes(), [address(1)].into());
        acme.promote(|_| true);
        assert_eq!([1, 3, 4, 5].map(|n| acme.listed(address(n)).count()), [0, 0, 1, 1]);
    }

    #[test]
    fn what_release_0_2_0_learnt_is_still_current_also_for_the_next_daemon() {
        let (folder, file) = crate::state_file::fixture("web-1", "names.jsonl");
        for cache in [load(folder.path(), 0), load(folder.path(), 0)] {
            for address in ["192.0.2.20", "2001:db8::20"] {
                let names = cache.tenant("acme").unwrap().listed(address.parse().unwrap());
                assert_eq!(Vec::from_iter(names.map(HostName::as_str)), ["api.acme.example"]);
            }
        }
        assert!(!file.exists());
    }
}
