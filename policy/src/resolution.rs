//! Which names stand for an address that a resolver has given a tenant.
//!
//! A tenant can create names of its own under the cluster's domain, and perhaps under a wildcard outside it. That must
//! not let it choose an address, so such names are [exact](HostName::exact): only a rule that spells one out opens it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::{CidrList, HostName};

pub const DEFAULT_CLUSTER_DOMAIN: &str = "cluster.local";
/// How many aliases are followed from the name that was asked for.
pub const MAX_ALIAS_CHAIN: usize = 16;

/// What gives names their meaning on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameScope {
    /// `None`: [`DEFAULT_CLUSTER_DOMAIN`].
    pub cluster_domain: Option<HostName>,
    /// The node's own search domains. Those that a pod has chosen are never among them.
    pub search_domains: BTreeSet<HostName>,
    /// The addresses of pods and Services.
    pub internal_ranges: CidrList,
}

impl NameScope {
    pub fn cluster_domain(&self) -> &str {
        self.cluster_domain.as_ref().map_or(DEFAULT_CLUSTER_DOMAIN, HostName::as_str)
    }

    /// Whether no wildcard outside the cluster's domain opens this address.
    pub fn is_internal(&self, address: IpAddr) -> bool {
        let is_link_local = match address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local(),
        };
        is_link_local || address.is_loopback() || address.is_unspecified() || self.internal_ranges.contains(address)
    }

    /// The first name of `chain`, and the short names that the search path completes to it. Each name of the chain is
    /// an alias of the next, and the last has an address, which [may be internal](Self::is_internal).
    ///
    /// `api.shared.svc.cluster.local` gives `api.shared.svc` and `api.shared` too, and in the tenant `shared` also `api`.
    pub fn names(&self, tenant: &str, chain: &[HostName], is_internal: bool) -> Vec<HostName> {
        let Some((name, targets)) = chain.split_first() else { return Vec::new() };
        let mut aliases = chain[..targets.len()].iter();
        let has_own_alias = aliases.any(|alias| self.namespace_of(alias).is_some_and(|it| it == tenant));
        let Some(in_cluster) = name.within(self.cluster_domain()) else {
            let name = if is_internal || has_own_alias { name.clone().exact() } else { name.clone() };
            let short = self.search_domains.iter().filter_map(|domain| name.within(domain.as_str()));
            return short.chain([name.clone()]).collect();
        };
        // Besides Services the domain has names such as `192-0-2-1.acme.pod`, which stand for any address.
        let has_only_services = chain.iter().all(|name| self.namespace_of(name).is_some());
        if has_own_alias || !has_only_services {
            // A shorter name does not show that it is the cluster's: `pub.dev` could be an alias in the namespace `dev`.
            return vec![name.clone().exact(), in_cluster.exact()];
        }
        let with_namespace = in_cluster.within("svc");
        // The pod `github` behind the tenant's headless Service `com` must not pass for `github.com`.
        let alone =
            with_namespace.as_ref().and_then(|name| name.within(tenant)).filter(|it| !it.as_str().contains('.'));
        [name.clone(), in_cluster].into_iter().chain(with_namespace).chain(alone).collect()
    }

    /// Whether `short` is one of the short forms that [`Self::names`] gives for `full`.
    pub fn completes(&self, short: &HostName, full: &HostName) -> bool {
        let Some(domain) = full.as_str().strip_prefix(short.as_str()).and_then(|rest| rest.strip_prefix('.')) else {
            return false;
        };
        full.within(self.cluster_domain()).is_some() || self.search_domains.iter().any(|own| own.as_str() == domain)
    }

    /// The namespace of `SERVICE.NAMESPACE.svc.DOMAIN`, or of a name under that.
    fn namespace_of<'a>(&self, name: &'a HostName) -> Option<&'a str> {
        let qualified = name.as_str().strip_suffix(self.cluster_domain())?.strip_suffix(".svc.")?;
        qualified.rsplit_once('.').map(|(_, namespace)| namespace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For the tenant `acme`. `@` stands for `.svc.cluster.local`, and an exact name gets a `=`.
    fn names(chain: &str, is_internal: bool) -> String {
        let scope = NameScope { search_domains: ["corp.example".parse().unwrap()].into(), ..NameScope::default() };
        let chain = Vec::from_iter(chain.replace('@', ".svc.cluster.local").split(' ').map(|it| it.parse().unwrap()));
        let names = scope.names("acme", &chain, is_internal).into_iter();
        let shown = Vec::from_iter(names.map(|name| format!("{}{name}", if name.is_exact() { "=" } else { "" })));
        shown.join(" ").replace(".svc.cluster.local", "@")
    }

    #[test]
    fn a_name_also_stands_for_what_the_search_path_completes_to_it() {
        assert_eq!(names("api.shared@", true), "api.shared@ api.shared.svc api.shared");
        assert_eq!(names("db-1.acme@", true), "db-1.acme@ db-1.acme.svc db-1.acme db-1");
        assert_eq!(names("api.shared@ real.other@", true), "api.shared@ api.shared.svc api.shared");
        assert_eq!(names("github.com.acme@", true), "github.com.acme@ github.com.acme.svc github.com.acme");
        assert_eq!(names("db-1.corp.example edge.example", false), "db-1 db-1.corp.example");
        assert_eq!(names("db-1.tenants.example", false), "db-1.tenants.example");
    }

    #[test]
    fn a_name_whose_address_a_tenant_could_choose_is_exact() {
        assert_eq!(names("api.shared@ outside.example", false), "=api.shared@ =api.shared.svc");
        assert_eq!(names("db-1.acme@ real.other@", true), "=db-1.acme@ =db-1.acme.svc");
        assert_eq!(names("api.shared@ db.acme@ real.other@", true), "=api.shared@ =api.shared.svc");
        assert_eq!(names("192-0-2-1.acme.pod.cluster.local", false).matches('=').count(), 2);
        assert_eq!(names("x.cdn.example", true), "=x.cdn.example");
        assert_eq!(names("api.shared.svc.evil.example", true), "=api.shared.svc.evil.example");
        assert_eq!(names("api.shared.svc.notcluster.local", true), "=api.shared.svc.notcluster.local");
    }
}
