//! The elements that open a learnt address. Their sets are made with the rules that look them up.

use std::collections::BTreeSet;
use std::net::IpAddr;

use postern_policy::HostName;

use super::targets::Place;
use super::{egress, forwarding};
use crate::nft::{Family, Fragment};
use crate::world::{Subjection, World};

/// The rules over one tenant that name hosts.
pub struct HostTargets<'a> {
    world: &'a World,
    tenant: &'a str,
    subjections: Vec<Subjection<'a>>,
}

impl<'a> HostTargets<'a> {
    pub fn new(world: &'a World, tenant: &'a str) -> Self {
        let mut subjections = if world.has_host_policies() { world.subjections(tenant) } else { Vec::new() };
        // A peer's look-ups are not seen, and its tenant's are not its own.
        subjections.retain(|it| it.caller.transport.is_local() && !it.policy.lists.hosts.is_empty());
        Self { world, tenant, subjections }
    }

    /// `names` are those that stand for the address.
    pub fn render(&self, address: IpAddr, names: &[HostName]) -> Fragment {
        let (mut out, world) = (Fragment::default(), self.world);
        let place = Place { side: world.node.cluster.side(address.into()), family: Family::of(address) };
        if let Some((tenant, rules)) = world.tenants.get(self.tenant).zip(world.host_rules(self.tenant)) {
            for rule in BTreeSet::from_iter(names.iter().flat_map(|name| rules.opening(name))) {
                let ports = &tenant.egress_rules()[rule].target.ports;
                egress::learnt(&mut out, self.tenant, tenant, (&rules.ids[rule], ports), place, address);
            }
        }
        for policy in world.policies.values() {
            let subjects = self.subjections.iter().filter(|it| std::ptr::eq(it.policy, policy.as_ref()));
            let callers = Vec::from_iter(subjects.map(|it| it.identity));
            if !callers.is_empty() {
                for list in BTreeSet::from_iter(names.iter().flat_map(|name| policy.lists.hosts.matching(name))) {
                    forwarding::learnt(&mut out, list, &callers, place, address);
                }
            }
        }
        out
    }
}
