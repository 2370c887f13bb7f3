//! The elements that depend on what a tenant has looked up. Their sets are made with the rules that look them up.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use postern_policy::HostName;

use super::targets::DestinationField;
use super::{ServiceVerdicts, egress, forwarding};
use crate::rules::applied::{AppliedState, PolicyBinding};
use crate::rules::nft::{Family, Fragment};

/// The rules over one tenant that name hosts.
pub struct HostTargets<'a> {
    applied: &'a AppliedState,
    tenant: &'a str,
    bindings: Vec<PolicyBinding<'a>>,
    services: Option<ServiceVerdicts<'a>>,
}

impl<'a> HostTargets<'a> {
    pub fn new(applied: &'a AppliedState, tenant: &'a str) -> Self {
        let mut bindings = if applied.has_host_policies() { applied.policy_bindings(tenant) } else { Vec::new() };
        // A peer's look-ups are not seen, and its tenant's are not its own.
        bindings.retain(|it| it.caller.transport.is_local() && !it.policy.lists.hosts.is_empty());
        Self { applied, tenant, bindings, services: ServiceVerdicts::of(applied, tenant) }
    }

    /// `learnt` has the names that stand for the address, and for those that a Service joins with it.
    pub fn render(&self, address: IpAddr, learnt: &BTreeMap<IpAddr, Vec<HostName>>) -> Fragment {
        let (mut out, applied) = (Fragment::default(), self.applied);
        if let Some(services) = &self.services {
            services.render(&mut out, address, |address| learnt.get(&address).cloned().unwrap_or_default());
        }
        let Some(names) = learnt.get(&address) else { return out };
        let place = DestinationField { side: applied.node.cluster.side(address.into()), family: Family::of(address) };
        if let Some((tenant, rules)) = applied.tenants.get(self.tenant).zip(applied.host_rules(self.tenant)) {
            for rule in BTreeSet::from_iter(names.iter().flat_map(|name| rules.opening(name))) {
                egress::learnt(
                    &mut out,
                    self.tenant,
                    tenant,
                    (&rules.ids[rule], &tenant.egress_rules()[rule]),
                    place,
                    address,
                );
            }
        }
        for policy in applied.policies.values() {
            let bindings = self.bindings.iter().filter(|it| std::ptr::eq(it.policy, policy.as_ref()));
            let callers = Vec::from_iter(bindings.map(|it| it.identity));
            if !callers.is_empty() {
                for list in BTreeSet::from_iter(names.iter().flat_map(|name| policy.lists.hosts.matching(name))) {
                    forwarding::learnt(&mut out, list, &callers, place, address);
                }
            }
        }
        out
    }
}
