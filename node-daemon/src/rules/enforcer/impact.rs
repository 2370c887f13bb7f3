//! What an update touches. Each function is given the world after it, and the update that would undo it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::sweep::SweepScope;
use crate::tables::Part;
use crate::world::{Identity, PolicyState, TenantState, Update, World};

/// The parts of the ruleset that may have changed.
pub fn stale_parts(world: &World, undo: &[Update]) -> BTreeSet<Part> {
    let mut parts = BTreeSet::new();
    let mut tenants: BTreeSet<&String> = BTreeSet::new();
    let all_policies = || world.policies.keys().cloned().map(Part::Policy);
    for old in undo {
        match old {
            Update::Node(old) => {
                parts.extend(world.bridges.keys().cloned().map(Part::Bridge).chain([Part::Node, Part::Shared]));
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
                if !has_same_lists(old.as_ref(), world.policies.get(key)) {
                    tenants.extend(world.tenants.keys());
                }
            }
            Update::Tenant(name, old) => {
                if !has_same_allowlist(old.as_ref(), world.tenants.get(name)) {
                    parts.insert(Part::Allowlist(name.clone()));
                }
                tenants.insert(name);
            }
        }
    }
    parts.extend(tenants.into_iter().cloned().map(Part::Callers));
    parts
}

fn has_same_lists(old: Option<&Arc<PolicyState>>, new: Option<&Arc<PolicyState>>) -> bool {
    let [old, new] = [old, new].map(|state| state.map(|it| (&it.lists, it.policy.mode)));
    old == new
}

fn has_same_allowlist(old: Option<&Arc<TenantState>>, new: Option<&Arc<TenantState>>) -> bool {
    let [old, new] =
        [old, new].map(|state| state.map(|it| (it.egress.as_ref().map(Arc::as_ptr), it.uid, it.pods.is_empty())));
    old == new
}

/// The tenants whose learnt addresses may come to other elements.
pub enum Refilled {
    Tenants(BTreeSet<String>),
    Everyone,
}

impl Refilled {
    pub fn contains(&self, tenant: &str) -> bool {
        match self {
            Self::Tenants(tenants) => tenants.contains(tenant),
            Self::Everyone => true,
        }
    }

    pub fn extend<'a>(&mut self, more: impl Iterator<Item = &'a String>) {
        if let Self::Tenants(tenants) = self {
            tenants.extend(more.cloned());
        }
    }
}

pub fn refilled(world: &World, undo: &[Update]) -> Refilled {
    let mut tenants = BTreeSet::new();
    for old in undo {
        match old {
            Update::Node(old) if !old.has_same_ranges(&world.node) => return Refilled::Everyone,
            Update::Policy(key, old) => {
                let new = world.policies.get(key);
                if old.iter().chain(new).any(|it| !it.lists.hosts.is_empty()) && !has_same_lists(old.as_ref(), new) {
                    return Refilled::Everyone;
                }
            }
            Update::Tenant(name, old) => {
                let new = world.tenants.get(name);
                // A policy's elements name each caller.
                let [before, after] = [old.as_ref(), new].map(|state| state.map(|it| (&it.pods, &it.scopes)));
                if !has_same_allowlist(old.as_ref(), new) || (before != after && world.has_host_policies()) {
                    tenants.insert(name.clone());
                }
            }
            Update::Node(_) | Update::Bridge(..) => {}
        }
    }
    Refilled::Tenants(tenants)
}

/// What must happen after the rules have changed.
#[derive(Clone, Debug, Default)]
pub struct FollowUp {
    /// Judging these open connections again, before the change counts as in force.
    pub sweep: SweepScope,
    /// The same for what no object waits for, such as a pod that has come or gone.
    pub deferred_sweep: SweepScope,
    /// Bringing devices, addresses and routes up to date.
    pub network: bool,
}

impl FollowUp {
    pub(super) fn add(&mut self, world: &World, undo: &Update) {
        let everyone = SweepScope::everyone();
        match undo {
            Update::Node(old) => {
                let new = &world.node;
                if !old.has_same_ranges(new) {
                    self.sweep = everyone;
                } else if (&old.cluster, &old.service_addresses) != (&new.cluster, &new.service_addresses) {
                    self.deferred_sweep = everyone;
                }
                self.network = true;
            }
            Update::Bridge(..) => (self.sweep, self.network) = (everyone, true),
            Update::Policy(key, old) => {
                if old.iter().chain(world.policies.get(key)).any(|state| state.policy.cuts()) {
                    self.sweep = everyone;
                }
            }
            Update::Tenant(name, old) => {
                let nothing = TenantState::default();
                let [old, new] =
                    [old.as_ref(), world.tenants.get(name)].map(|state| state.map_or(&nothing, Arc::as_ref));
                self.network |= (old.address, &old.peers) != (new.address, &new.peers);
                let any_policy_cuts = world.policies.values().any(|state| state.policy.cuts());
                let has_listeners = |it: &TenantState| it.tenancy.as_ref().is_some_and(|it| !it.listeners.is_empty());
                let can_be_cut = |it: &TenantState| it.is_restricted_here() || any_policy_cuts || has_listeners(it);
                if can_be_cut(old) || can_be_cut(new) {
                    self.add_tenant(old, new);
                }
            }
        }
    }

    fn add_tenant(&mut self, old: &TenantState, new: &TenantState) {
        let everyone: SweepScope = old.identities().chain(new.identities()).collect();
        if (old.uid, &old.scopes, &old.egress, &old.tenancy) != (new.uid, &new.scopes, &new.egress, &new.tenancy) {
            return self.sweep.extend(everyone);
        }
        if old.peers != new.peers {
            let peers = old.peers.iter().chain(&new.peers);
            self.sweep.extend(peers.flat_map(|peer| peer.addresses.map(Identity::Address)).collect());
        }
        if old.members != new.members || old.pods != new.pods {
            self.deferred_sweep.extend(everyone);
        }
    }
}
