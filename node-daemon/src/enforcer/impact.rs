//! What an update touches. Each function is given the world after it, and the update that would undo it.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use crate::dns::Names;
use crate::nft::Ledger;
use crate::tables::Part;
use crate::world::{Identity, TenantState, Update, World};

/// The parts of the ruleset that may have changed.
pub fn stale_parts(world: &World, ledger: &Ledger<Part>, undo: &[Update], names: &Names) -> BTreeSet<Part> {
    let mut parts = BTreeSet::new();
    let mut tenants: BTreeSet<&String> = BTreeSet::new();
    let all_policies = || world.policies.keys().cloned().map(Part::Policy);
    for old in undo {
        match old {
            Update::Node(old) => {
                parts.extend(world.bridges.keys().cloned().map(Part::Bridge).chain([Part::Node]));
                if !old.is_same_for_tenants(&world.node) {
                    parts.extend(all_policies().chain(world.tenants.keys().cloned().map(Part::Allowlist)));
                    tenants.extend(world.tenants.keys());
                }
            }
            Update::Bridge(key, old) => {
                parts.extend(all_policies().chain([Part::Bridge(key.clone())]));
                tenants.extend(old.iter().chain(world.bridges.get(key)).flat_map(|bridge| &bridge.tunnel.senders));
            }
            Update::Policy(key, old) => {
                parts.insert(Part::Policy(key.clone()));
                let [old, new] =
                    [old.as_ref(), world.policies.get(key)].map(|it| it.map(|it| (&it.lists, it.policy.mode)));
                if old != new {
                    tenants.extend(world.tenants.keys());
                }
            }
            Update::Tenant(name, old) => {
                let basis = |tenant: &Arc<TenantState>| (tenant.egress.clone(), tenant.uid, tenant.pods.is_empty());
                if old.as_ref().map(basis) != world.tenants.get(name).map(basis) {
                    parts.insert(Part::Allowlist(name.clone()));
                }
                tenants.insert(name);
            }
        }
    }
    for name in tenants {
        let learnt = |address: IpAddr| Part::Learnt(name.clone(), address);
        let in_force = learnt(Ipv4Addr::UNSPECIFIED.into())..=learnt(Ipv6Addr::from_bits(u128::MAX).into());
        parts.extend(ledger.parts(in_force).cloned().chain(names.addresses(name).map(learnt)));
        parts.insert(Part::Callers(name.clone()));
    }
    parts
}

/// Whose open connections a change may concern.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Suspects {
    Users(BTreeSet<u32>),
    Anyone,
}

impl Default for Suspects {
    fn default() -> Self {
        Self::Users(BTreeSet::new())
    }
}

impl Suspects {
    pub fn is_nobody(&self) -> bool {
        *self == Self::default()
    }

    fn add(&mut self, identity: Identity) {
        match (&mut *self, identity) {
            (Self::Users(users), Identity::User(uid)) => drop(users.insert(uid)),
            _ => *self = Self::Anyone,
        }
    }
}

/// What must happen after the rules have changed, before the change counts as in force.
#[derive(Clone, Debug, Default)]
pub struct FollowUp {
    /// Judging open connections again.
    pub sweep: Suspects,
    /// Bringing devices, addresses and routes up to date.
    pub network: bool,
}

impl FollowUp {
    pub(super) fn add(&mut self, world: &World, undo: &Update) {
        let (concerns_anyone, network) = match undo {
            Update::Node(old) => (old.cluster != world.node.cluster, true),
            Update::Bridge(..) => (true, true),
            Update::Policy(key, old) => {
                (old.iter().chain(world.policies.get(key)).any(|state| state.policy.cuts()), false)
            }
            Update::Tenant(name, old) => {
                let nothing = TenantState::default();
                let [old, new] =
                    [old.as_ref(), world.tenants.get(name)].map(|state| state.map_or(&nothing, Arc::as_ref));
                let any_policy_cuts = world.policies.values().any(|state| state.policy.cuts());
                let has_listeners = |it: &TenantState| it.tenancy.as_ref().is_some_and(|it| !it.listeners.is_empty());
                let can_be_cut = |it: &TenantState| it.is_restricted_here() || any_policy_cuts || has_listeners(it);
                if old != new && (can_be_cut(old) || can_be_cut(new)) {
                    old.identities().chain(new.identities()).for_each(|identity| self.sweep.add(identity));
                }
                (false, (old.address, &old.peers) != (new.address, &new.peers))
            }
        };
        if concerns_anyone {
            self.sweep = Suspects::Anyone;
        }
        self.network |= network;
    }
}
