//! What an update touches. Each function is given the applied state after it, and the update that would undo it.
//!
//! Only what an update touches is rendered and swept again. If a rule came to depend on something that is not compared
//! here, the kernel would keep outdated rules. The property test finds that, by comparing them with a fresh build.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use postern_policy::rules::Groups;

use crate::rules::applied::{AppliedState, Identity, PolicyState, TenantState, Translation, Update};
use crate::rules::sweep::SweepScope;
use crate::rules::tables::{GroupOwner, Part};

/// The parts of the ruleset that may have changed.
pub fn stale_parts(applied: &AppliedState, undo: &[Update]) -> BTreeSet<Part> {
    let mut parts = BTreeSet::new();
    let mut tenants: BTreeSet<&String> = BTreeSet::new();
    let all_policies = || applied.policies.keys().cloned().map(Part::Policy);
    for old in undo {
        match old {
            Update::Node(old) => {
                parts.extend(applied.bridges.keys().cloned().map(Part::Bridge).chain([Part::Node, Part::Shared]));
                if !old.is_same_for_tenants(&applied.node) {
                    parts.extend(all_policies().chain(applied.tenants.keys().cloned().map(Part::Allowlist)));
                    let with_groups =
                        applied.tenants.iter().filter(|(_, tenant)| tenant.named_groups().next().is_some());
                    parts.extend(with_groups.map(|(name, _)| Part::Groups(GroupOwner::Tenant(name.clone()))));
                    parts.extend(applied.policies.keys().map(|key| Part::Groups(GroupOwner::Policy(key.clone()))));
                    tenants.extend(applied.tenants.keys());
                }
            }
            Update::Services(_) => {}
            Update::Bridge(key, old) => {
                parts.extend(all_policies().chain([Part::Bridge(key.clone())]));
                tenants.extend(old.iter().chain(applied.bridges.get(key)).flat_map(|bridge| &bridge.tunnel.senders));
            }
            Update::Policy(key, old) => {
                parts.insert(Part::Policy(key.clone()));
                if old.as_ref().map(|it| &it.policy) != applied.policies.get(key).map(|it| &it.policy) {
                    parts.insert(Part::Groups(GroupOwner::Policy(key.clone())));
                }
                if !has_same_lists(old.as_ref(), applied.policies.get(key)) {
                    tenants.extend(applied.tenants.keys());
                }
            }
            Update::Tenant(name, old) => {
                if !has_same_allowlist(old.as_ref(), applied.tenants.get(name)) {
                    parts.insert(Part::Allowlist(name.clone()));
                }
                if !has_same_group_sets(old.as_ref(), applied.tenants.get(name)) {
                    parts.insert(Part::Groups(GroupOwner::Tenant(name.clone())));
                }
                // A policy's `withinTenant` has a rule for each tenant that has a pod or a peer here.
                let [before, after] = [old.as_ref(), applied.tenants.get(name)]
                    .map(|state| state.is_some_and(|it| it.has_callers_by_address()));
                if before != after {
                    let with_own_rules = applied.policies.iter().filter(|(_, state)| state.lists.has_within_tenant);
                    parts.extend(with_own_rules.map(|(key, _)| Part::Policy(key.clone())));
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

/// An allowlist comes to the same rules whichever pods its tenant has, and whoever is in its groups.
fn has_same_allowlist(old: Option<&Arc<TenantState>>, new: Option<&Arc<TenantState>>) -> bool {
    let [old, new] =
        [old, new].map(|state| state.map(|it| (it.egress.as_ref().map(Arc::as_ptr), it.uid, it.pods.is_empty())));
    old == new
}

/// Whether a member of a group comes to the same keys in both. A rule that names no group makes no difference to that.
fn has_same_group_sets(old: Option<&Arc<TenantState>>, new: Option<&Arc<TenantState>>) -> bool {
    let [old, new] = [old, new].map(|state| {
        let tenant = state?;
        let rules = Vec::from_iter(tenant.egress_rules().iter().filter(|rule| !rule.target.groups.is_empty()));
        (!rules.is_empty()).then_some((tenant.uid, tenant.pods.is_empty(), rules))
    });
    old == new
}

/// Who has left one owner's groups, and who has joined them.
pub struct Churn {
    pub lost: Groups,
    pub gained: Groups,
}

/// For each owner whose groups have other members now, and are not among the [`stale_parts`].
pub fn churn(applied: &AppliedState, undo: &[Update], stale: &BTreeSet<Part>) -> BTreeMap<GroupOwner, Churn> {
    let mut before = BTreeMap::new();
    // Of several updates of one subject, the first undoes them all.
    for old in undo.iter().rev() {
        match old {
            Update::Policy(key, Some(old)) => before.insert(GroupOwner::Policy(key.clone()), &old.groups),
            Update::Tenant(name, Some(old)) => before.insert(GroupOwner::Tenant(name.clone()), &old.groups),
            _ => None,
        };
    }
    let mut churn = BTreeMap::new();
    for (owner, old) in before.into_iter().filter(|(owner, _)| !stale.contains(&Part::Groups(owner.clone()))) {
        if let Some(new) = owner.groups(applied).filter(|&new| new != old) {
            churn.insert(owner, Churn { lost: members_only_in(old, new), gained: members_only_in(new, old) });
        }
    }
    churn
}

fn members_only_in(one: &Groups, other: &Groups) -> Groups {
    let differences = one.iter().filter_map(|(group, members)| match other.get(group) {
        Some(others) if Arc::ptr_eq(others, members) => None,
        Some(others) => Some((group.clone(), Arc::new(members.without(others)))),
        None => Some((group.clone(), Arc::clone(members))),
    });
    differences.collect()
}

/// The tenants whose learnt addresses have to be rendered again.
pub enum StaleLearnt {
    Tenants(BTreeSet<String>),
    Everyone,
}

impl StaleLearnt {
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

pub fn stale_learnt(applied: &AppliedState, undo: &[Update]) -> StaleLearnt {
    let mut tenants = BTreeSet::new();
    // The verdicts on Services lie with the learnt addresses, and depend on all that the evaluator is told.
    let judges_services = applied.node.translation != Translation::Visible;
    for old in undo {
        match old {
            Update::Node(old) if judges_services && *old != applied.node => return StaleLearnt::Everyone,
            Update::Policy(..) if judges_services => return StaleLearnt::Everyone,
            Update::Services(old) if judges_services && applied.services.moved_since(old).is_none() => {
                return StaleLearnt::Everyone;
            }
            Update::Node(old) if !old.has_same_ranges(&applied.node) => return StaleLearnt::Everyone,
            Update::Policy(key, old) => {
                let new = applied.policies.get(key);
                if old.iter().chain(new).any(|it| !it.lists.hosts.is_empty()) && !has_same_lists(old.as_ref(), new) {
                    return StaleLearnt::Everyone;
                }
            }
            Update::Tenant(name, old) => {
                let new = applied.tenants.get(name);
                // A policy's elements name each caller.
                let [before, after] =
                    [old.as_ref(), new].map(|state| state.map(|it| (&it.pods, &it.scopes, &it.namespace_labels)));
                let [was_audited, is_audited] =
                    [old.as_ref(), new].map(|state| state.is_some_and(|it| it.audit.is_some()));
                if judges_services
                    || !has_same_allowlist(old.as_ref(), new)
                    || was_audited != is_audited
                    || (before != after && applied.has_host_policies())
                {
                    tenants.insert(name.clone());
                }
            }
            Update::Node(_) | Update::Services(_) | Update::Bridge(..) => {}
        }
    }
    StaleLearnt::Tenants(tenants)
}

/// The addresses at which every other tenant's verdicts on Services have to be worked out again.
pub fn moved_services(applied: &AppliedState, undo: &[Update]) -> BTreeSet<IpAddr> {
    let moved = undo.iter().filter_map(|old| match old {
        Update::Services(old) => applied.services.moved_since(old),
        _ => None,
    });
    moved.flatten().copied().collect()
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
    pub(super) fn add(&mut self, applied: &AppliedState, undo: &Update) {
        let everyone = SweepScope::everyone();
        match undo {
            Update::Node(old) => {
                let new = &applied.node;
                if !old.has_same_ranges(new) {
                    self.sweep = everyone;
                } else if (&old.cluster, &old.service_addresses) != (&new.cluster, &new.service_addresses) {
                    self.deferred_sweep = everyone;
                }
                self.network = true;
            }
            // An open connection keeps its endpoint.
            Update::Services(_) => {}
            Update::Bridge(..) => (self.sweep, self.network) = (everyone, true),
            Update::Policy(key, old) => {
                let new = applied.policies.get(key);
                if !old.iter().chain(new).any(|state| state.policy.cuts()) {
                    return;
                }
                match old.as_ref().zip(new) {
                    Some((old, new)) if old == new => {}
                    Some((old, new)) if old.policy == new.policy && is_churn(&old.groups, &new.groups) => {
                        self.deferred_sweep = everyone;
                    }
                    _ => self.sweep = everyone,
                }
            }
            Update::Tenant(name, old) => {
                let nothing = TenantState::default();
                let [old, new] =
                    [old.as_ref(), applied.tenants.get(name)].map(|state| state.map_or(&nothing, Arc::as_ref));
                self.network |= (old.address, &old.peers) != (new.address, &new.peers);
                let any_policy_cuts = applied.policies.values().any(|state| state.policy.cuts());
                let has_listeners = |it: &TenantState| it.tenancy.as_ref().is_some_and(|it| !it.listeners.is_empty());
                let can_be_cut = |it: &TenantState| it.is_restricted_here() || any_policy_cuts || has_listeners(it);
                if can_be_cut(old) || can_be_cut(new) {
                    self.add_tenant(old, new);
                }
            }
        }
    }

    fn add_tenant(&mut self, old: &TenantState, new: &TenantState) {
        let TenantState {
            uid,
            scopes,
            namespace_labels,
            egress,
            groups,
            tenancy,
            peers,
            pods,
            members,
            // The tables of private addresses and tunnels judge every packet, so these need no sweep.
            address: _,
            exposed: _,
            grants: _,
            // An audit cuts nothing.
            audit: _,
        } = new;
        let everyone: SweepScope = old.identities().chain(new.identities()).collect();
        if (&old.uid, &old.scopes, &old.egress, &old.tenancy) != (uid, scopes, egress, tenancy)
            || (!is_churn(&old.groups, groups) && old.residents().next().is_some())
        {
            return self.sweep.extend(everyone);
        }
        if old.peers != *peers {
            let peers = old.peers.iter().chain(peers);
            self.sweep.extend(peers.flat_map(|peer| peer.addresses.map(Identity::Address)).collect());
        }
        if (&old.members, &old.pods, &old.groups, &old.namespace_labels) != (members, pods, groups, namespace_labels) {
            self.deferred_sweep.extend(everyone);
        }
    }
}

/// Whether at most the members have changed. A Roster that comes for the first time is something that an object waits for.
fn is_churn(old: &Groups, new: &Groups) -> bool {
    new.keys().all(|group| old.contains_key(group))
}
