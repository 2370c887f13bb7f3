//! All that one node enforces, with everything resolved to this node's links and addresses.

mod caller;
mod hosts;
mod node;
mod pod;
mod policy;
mod readings;
mod services;
mod tenant;
pub mod transit;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::{Subject, TunnelContent};
use postern_policy::rules::Groups;
use postern_policy::{Caller, Crossing, HostName};

pub use self::caller::KnownCaller;
pub use self::hosts::{HostLists, HostRules};
pub use self::node::{Course, DEFAULT_ANSWERS_PER_SECOND, NodeState};
pub use self::pod::{PodLinks, PodState};
pub use self::policy::{Audience, PolicyState, list_id};
pub use self::readings::{Doubt, Readings};
pub use self::services::{ServiceEndpoint, Services, Translation};
pub use self::tenant::{Identity, LocalPeer, LocalPod, PodMetadata, TenantState};

/// A bridge that has a claim on its remote ranges.
#[derive(Clone, Debug, PartialEq)]
pub struct BridgeState {
    pub peer: String,
    pub tunnel: TunnelContent,
}

/// A new state for one subject.
#[derive(Clone, Debug)]
pub enum Update {
    Node(Arc<NodeState>),
    Services(Arc<Services>),
    Bridge(String, Option<Arc<BridgeState>>),
    Tenant(String, Option<Arc<TenantState>>),
    Policy(String, Option<Arc<PolicyState>>),
}

impl Update {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Node(_) | Self::Services(_) => Subject::Cluster,
            Self::Bridge(key, _) => Subject::Bridge(key.clone()),
            Self::Tenant(name, _) => Subject::Tenant(name.clone()),
            Self::Policy(key, _) => Subject::Policy(key.clone()),
        }
    }
}

/// The rules are a function of this alone, and so are the verdicts on open connections. It changes only by
/// [`Self::swap`], one subject at a time, which lets a refused transaction be undone.
#[derive(Clone, Debug, Default)]
pub struct AppliedState {
    pub node: Arc<NodeState>,
    /// Empty unless some rules here cannot see how Services are translated.
    pub services: Arc<Services>,
    pub bridges: BTreeMap<String, Arc<BridgeState>>,
    pub tenants: BTreeMap<String, Arc<TenantState>>,
    pub policies: BTreeMap<String, Arc<PolicyState>>,
    /// For a moment two tenants can have one identity, while it passes from one to the other.
    owners: BTreeSet<(Identity, String)>,
    /// Of the tenants whose allowlists name hosts.
    host_rules: BTreeMap<String, Arc<HostRules>>,
    /// Stands in for the tenant of a caller that has none.
    nobody: TenantState,
}

/// A policy, and one caller that it applies to.
pub struct PolicyBinding<'a> {
    pub policy: &'a PolicyState,
    pub identity: Identity,
    pub caller: Caller,
}

impl AppliedState {
    /// Makes an update, and returns the one that undoes it.
    pub fn swap(&mut self, update: Update) -> Update {
        match update {
            Update::Node(node) => Update::Node(std::mem::replace(&mut self.node, node)),
            Update::Services(services) => Update::Services(std::mem::replace(&mut self.services, services)),
            Update::Bridge(key, bridge) => Update::Bridge(key.clone(), put(&mut self.bridges, &key, bridge)),
            Update::Policy(key, policy) => Update::Policy(key.clone(), put(&mut self.policies, &key, policy)),
            Update::Tenant(name, tenant) => {
                let old = self.put_tenant(&name, tenant.clone());
                let allowlist = |state: &Option<Arc<TenantState>>| state.as_ref()?.egress.as_ref().map(Arc::as_ptr);
                if allowlist(&old) != allowlist(&tenant) {
                    let rules = tenant.and_then(|tenant| HostRules::new(tenant.egress_rules()));
                    put(&mut self.host_rules, &name, rules.map(Arc::new));
                }
                Update::Tenant(name, old)
            }
        }
    }

    /// The updates that make it `other`, which has no bridges and all of its tenants.
    pub fn updates_to(&self, other: &Self) -> Vec<Update> {
        let mut updates = Vec::new();
        if self.node != other.node {
            updates.push(Update::Node(Arc::clone(&other.node)));
        }
        if !Arc::ptr_eq(&self.services, &other.services) {
            updates.push(Update::Services(Arc::clone(&other.services)));
        }
        for (name, tenant) in other.tenants.iter().filter(|&(name, it)| self.tenants.get(name) != Some(it)) {
            updates.push(Update::Tenant(name.clone(), Some(Arc::clone(tenant))));
        }
        for key in BTreeSet::from_iter(self.policies.keys().chain(other.policies.keys())) {
            let [old, new] = [self, other].map(|state| state.policies.get(key));
            if old.map(Arc::as_ptr) != new.map(Arc::as_ptr) {
                updates.push(Update::Policy(key.clone(), new.cloned()));
            }
        }
        updates
    }

    /// Makes one subject what it is in `leader`, with which it then shares all that is large.
    pub fn follow(&mut self, leader: &Self, subject: &Subject) {
        match subject {
            Subject::Cluster | Subject::Feature(_) => {
                (self.node, self.services) = (Arc::clone(&leader.node), Arc::clone(&leader.services));
            }
            Subject::Bridge(key) => {
                put(&mut self.bridges, key, leader.bridges.get(key).cloned());
            }
            Subject::Policy(key) => {
                put(&mut self.policies, key, leader.policies.get(key).cloned());
            }
            Subject::Tenant(name) => {
                self.put_tenant(name, leader.tenants.get(name).cloned());
                put(&mut self.host_rules, name, leader.host_rules.get(name).cloned());
            }
        }
    }

    fn put_tenant(&mut self, name: &str, tenant: Option<Arc<TenantState>>) -> Option<Arc<TenantState>> {
        let old = put(&mut self.tenants, name, tenant.clone());
        for identity in old.iter().flat_map(|old| old.identities()) {
            self.owners.remove(&(identity, name.to_owned()));
        }
        self.owners.extend(tenant.iter().flat_map(|new| new.identities()).map(|identity| (identity, name.to_owned())));
        old
    }

    pub fn tenant_of(&self, identity: Identity) -> Option<&str> {
        let (found, name) = self.owners.range((identity, String::new())..).next()?;
        (*found == identity).then_some(name)
    }

    pub fn identify(&self, identity: Identity) -> Option<KnownCaller<'_>> {
        self.claimants(identity).next()
    }

    /// There are several only while the identity passes from one tenant to another.
    pub fn claimants(&self, identity: Identity) -> impl Iterator<Item = KnownCaller<'_>> {
        let owners = self.owners.range((identity, String::new())..).take_while(move |(found, _)| *found == identity);
        let mut tenants = owners
            .filter_map(move |(_, name)| {
                let tenant = self.tenants.get(name)?;
                Some(KnownCaller { identity, name, tenant, caller: tenant.caller(name, identity)? })
            })
            .peekable();
        let federated = match identity {
            Identity::Address(address) if tenants.peek().is_none() => self.federated(address),
            _ => None,
        };
        tenants.chain(federated)
    }

    fn federated(&self, address: IpAddr) -> Option<KnownCaller<'_>> {
        let (_, bridge) = self.held_bridges().find(|(_, bridge)| bridge.tunnel.remote.contains(address))?;
        Some(KnownCaller {
            identity: Identity::Address(address),
            name: "",
            tenant: &self.nobody,
            caller: Caller::federated(&bridge.peer),
        })
    }

    /// The bridges whose tunnel ends on this node.
    pub fn held_bridges(&self) -> impl Iterator<Item = (&String, &BridgeState)> {
        self.bridges.iter().filter(|(_, bridge)| self.node.holds(bridge)).map(|(key, bridge)| (key, bridge.as_ref()))
    }

    pub fn crossings(&self) -> Vec<Crossing<'_>> {
        let crossings = self.bridges.iter().map(|(key, bridge)| {
            let senders = if bridge.tunnel.holder.is_some() { &bridge.tunnel.senders[..] } else { &[] };
            Crossing { bridge: key, remote: &bridge.tunnel.remote, senders }
        });
        crossings.collect()
    }

    pub fn policy_bindings(&self, name: &str) -> Vec<PolicyBinding<'_>> {
        let mut bindings = Vec::new();
        if self.policies.is_empty() || self.node.cluster.exempt_namespaces.contains(name) {
            return bindings;
        }
        let Some(tenant) = self.tenants.get(name) else { return bindings };
        for (identity, caller) in tenant.callers(name) {
            let applying =
                self.policies.values().filter(|it| it.policy.applies(&caller, tenant.namespace_labels.as_ref()));
            bindings.extend(applying.map(|policy| PolicyBinding { policy, identity, caller: caller.clone() }));
        }
        bindings
    }

    /// The members of all that the tenant's rules and the policies name.
    pub fn groups_over(&self, tenant: &TenantState) -> Groups {
        let all = self.policies.values().flat_map(|state| &state.groups).chain(&tenant.groups);
        all.map(|(group, members)| (group.clone(), Arc::clone(members))).collect()
    }

    /// A copy that has only the tenants of these callers.
    pub fn for_callers(&self, callers: impl Iterator<Item = Identity>) -> Self {
        let mut copy = Self { policies: self.policies.clone(), ..Self::default() };
        copy.follow(self, &Subject::Cluster);
        for name in BTreeSet::from_iter(callers.filter_map(|caller| self.tenant_of(caller))) {
            copy.put_tenant(name, self.tenants.get(name).cloned());
        }
        copy
    }

    pub fn host_rules(&self, tenant: &str) -> Option<&HostRules> {
        self.host_rules.get(tenant).map(Arc::as_ref)
    }

    pub fn has_host_policies(&self) -> bool {
        self.policies.values().any(|state| !state.lists.hosts.is_empty())
    }

    /// Whether any allowlist or policy names a host.
    pub fn has_host_rules(&self) -> bool {
        !self.host_rules.is_empty() || self.has_host_policies()
    }

    /// Whether the tenant's allowlist, or any policy, speaks of this name. While a tenant is audited every name counts as
    /// listed, so that a rule that comes later still knows why a connection is open.
    pub fn lists(&self, tenant: &str, name: &HostName) -> bool {
        self.tenants.get(tenant).is_some_and(|it| it.audit.is_some())
            || self.host_rules(tenant).is_some_and(|rules| rules.opening(name).next().is_some())
            || self.policies.values().any(|state| !state.lists.hosts.matching(name).is_empty())
    }

    /// Whether these are a pod's rules, and a connection to this address does not leave the pod.
    pub fn stays_in_pod(&self, address: IpAddr) -> bool {
        self.node.pod.is_some() && (address.is_loopback() || self.tenant_of(Identity::Address(address)).is_some())
    }

    /// Whether no wildcard outside the cluster's domain opens this address.
    pub fn is_internal(&self, address: IpAddr) -> bool {
        self.node.names.is_internal(address) || self.tenant_of(Identity::Address(address)).is_some()
    }
}

fn put<T>(map: &mut BTreeMap<String, T>, key: &str, value: Option<T>) -> Option<T> {
    match value {
        Some(value) => map.insert(key.to_owned(), value),
        None => map.remove(key),
    }
}
