//! All that one node enforces, with everything resolved to this node's links and addresses.

mod node;
mod policy;
mod tenant;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::{Subject, TunnelContent};
use postern_policy::{Caller, Crossing, HostName};

pub use self::node::NodeState;
pub use self::policy::{Audience, PolicyState, list_id};
pub use self::tenant::{Identity, LocalPeer, LocalPod, TenantState};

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
    Bridge(String, Option<Arc<BridgeState>>),
    Tenant(String, Option<Arc<TenantState>>),
    Policy(String, Option<Arc<PolicyState>>),
}

impl Update {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Node(_) => Subject::Cluster,
            Self::Bridge(key, _) => Subject::Bridge(key.clone()),
            Self::Tenant(name, _) => Subject::Tenant(name.clone()),
            Self::Policy(key, _) => Subject::Policy(key.clone()),
        }
    }
}

#[derive(Debug, Default)]
pub struct World {
    pub node: Arc<NodeState>,
    pub bridges: BTreeMap<String, Arc<BridgeState>>,
    pub tenants: BTreeMap<String, Arc<TenantState>>,
    pub policies: BTreeMap<String, Arc<PolicyState>>,
    /// For a moment two tenants can have one identity, while it passes from one to the other.
    owners: BTreeSet<(Identity, String)>,
    /// Stands in for the tenant of a caller that has none.
    nobody: TenantState,
}

/// A caller on this node, with its tenant. A host behind a bridge has an empty one.
pub struct Known<'a> {
    pub identity: Identity,
    pub name: &'a str,
    pub tenant: &'a TenantState,
    pub caller: Caller,
}

/// A policy, and one caller that it applies to.
pub struct Subjection<'a> {
    pub policy: &'a PolicyState,
    pub identity: Identity,
    pub caller: Caller,
}

impl World {
    /// Makes an update, and returns the one that undoes it.
    pub fn swap(&mut self, update: Update) -> Update {
        fn put<T>(map: &mut BTreeMap<String, T>, key: &str, value: Option<T>) -> Option<T> {
            match value {
                Some(value) => map.insert(key.to_owned(), value),
                None => map.remove(key),
            }
        }
        match update {
            Update::Node(node) => Update::Node(std::mem::replace(&mut self.node, node)),
            Update::Bridge(key, bridge) => Update::Bridge(key.clone(), put(&mut self.bridges, &key, bridge)),
            Update::Policy(key, policy) => Update::Policy(key.clone(), put(&mut self.policies, &key, policy)),
            Update::Tenant(name, tenant) => {
                let old = put(&mut self.tenants, &name, tenant.clone());
                for identity in old.iter().flat_map(|old| old.identities()) {
                    self.owners.remove(&(identity, name.clone()));
                }
                self.owners
                    .extend(tenant.iter().flat_map(|new| new.identities()).map(|identity| (identity, name.clone())));
                Update::Tenant(name, old)
            }
        }
    }

    pub fn identify(&self, identity: Identity) -> Option<Known<'_>> {
        self.claimants(identity).next()
    }

    /// There are several only while the identity passes from one tenant to another.
    pub fn claimants(&self, identity: Identity) -> impl Iterator<Item = Known<'_>> {
        let owners = self.owners.range((identity, String::new())..).take_while(move |(found, _)| *found == identity);
        let mut tenants = owners
            .filter_map(move |(_, name)| {
                let tenant = self.tenants.get(name)?;
                Some(Known { identity, name, tenant, caller: tenant.caller(name, identity)? })
            })
            .peekable();
        let federated = match identity {
            Identity::Address(address) if tenants.peek().is_none() => self.federated(address),
            _ => None,
        };
        tenants.chain(federated)
    }

    fn federated(&self, address: IpAddr) -> Option<Known<'_>> {
        let (_, bridge) = self.held_bridges().find(|(_, bridge)| bridge.tunnel.remote.contains(address))?;
        Some(Known {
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

    pub fn subjections(&self, name: &str) -> Vec<Subjection<'_>> {
        let subject = !self.policies.is_empty() && !self.node.cluster.exempt_namespaces.contains(name);
        let mut subjections = Vec::new();
        for (identity, caller) in self.tenants.get(name).filter(|_| subject).into_iter().flat_map(|it| it.callers(name))
        {
            let applying = self.policies.values().filter(|state| caller.is_among(&state.lists.applies_to));
            subjections.extend(applying.map(|policy| Subjection { policy, identity, caller: caller.clone() }));
        }
        subjections
    }

    /// Whether any rule over the tenant speaks of this name.
    pub fn cares_about(&self, tenant: &str, name: &HostName) -> bool {
        let own_rules = self.tenants.get(tenant).map_or(&[][..], |tenant| tenant.egress_rules());
        let in_lists = |state: &PolicyState| state.lists.hosts.values().flatten().any(|pattern| pattern.matches(name));
        own_rules.iter().any(|rule| rule.target.has_name(name))
            || self.subjections(tenant).into_iter().any(|subjection| in_lists(subjection.policy))
    }
}
