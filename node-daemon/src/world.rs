//! All that one node enforces, with everything resolved to this node's links and addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::{Subject, digest};
use postern_policy::egress::Allowlist;
use postern_policy::forwarding::{self, Policy};
use postern_policy::{Caller, CidrList, Cluster, HostName, HostPattern, Transport};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeState {
    pub cluster: Cluster,
    /// Whether any restriction exists, on any node. Until then no packet is checked for forgery or held.
    pub guarded: bool,
    /// Source addresses that send nothing new until they are classified.
    pub held_ranges: CidrList,
    /// The links that lead to other machines, whatever their kind.
    pub uplinks: BTreeSet<u32>,
    /// The number of our netfilter queue and of our log group.
    pub channel: u16,
}

/// One address of a pod on this node.
#[derive(Clone, Debug, PartialEq)]
pub struct LocalPod {
    pub name: String,
    pub service_account: String,
    pub address: IpAddr,
    pub link: u32,
}

/// How the kernel knows a caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    User(u32),
    Pod(IpAddr),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TenantState {
    /// Its user, if that lives on this node.
    pub uid: Option<u32>,
    pub scopes: Vec<String>,
    pub egress: Option<Arc<Allowlist>>,
    pub pods: Vec<LocalPod>,
    /// The addresses of its pods on all nodes.
    pub members: BTreeSet<IpAddr>,
}

impl TenantState {
    pub fn identities(&self) -> impl Iterator<Item = Identity> {
        self.uid.map(Identity::User).into_iter().chain(self.pods.iter().map(|pod| Identity::Pod(pod.address)))
    }

    pub fn is_present(&self) -> bool {
        self.identities().next().is_some()
    }

    pub fn pod(&self, address: IpAddr) -> Option<&LocalPod> {
        self.pods.iter().find(|pod| pod.address == address)
    }

    pub fn caller(&self, name: &str, identity: Identity) -> Option<Caller> {
        match identity {
            Identity::User(uid) => Some(Caller::host(name, &self.scopes, uid)),
            Identity::Pod(address) => {
                self.pod(address).map(|pod| Caller::pod(name, &self.scopes, &pod.service_account))
            }
        }
    }

    pub fn has_host_rules(&self) -> bool {
        self.egress_rules().iter().any(|rule| !rule.target.hosts.is_empty())
    }

    pub fn egress_rules(&self) -> &[postern_policy::egress::Rule] {
        self.egress.as_ref().map_or(&[], |allowlist| &allowlist.rules)
    }
}

/// A short name for a list, the same wherever the list occurs.
pub fn list_id<T: ToString>(list: &[T]) -> String {
    digest(list.iter().map(|item| item.to_string() + "\n").collect::<String>())
}

/// The lists of a policy whose members the tenants supply, each by its [`list_id`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PolicyLists {
    pub applies_to: Vec<String>,
    pub principals: BTreeMap<String, Vec<String>>,
    pub hosts: BTreeMap<String, Vec<HostPattern>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PolicyState {
    pub policy: Policy,
    pub lists: PolicyLists,
}

impl PolicyState {
    pub fn new(policy: Policy) -> Self {
        let mut lists = PolicyLists { applies_to: policy.applies_to.clone(), ..PolicyLists::default() };
        lists.principals.insert(list_id(&policy.applies_to), policy.applies_to.clone());
        let local =
            |rule: &&forwarding::Rule| [Transport::Pod, Transport::Host].into_iter().any(|t| Self::sees(rule, t));
        for rule in policy.rules.iter().filter(local) {
            if !rule.principals.is_empty() {
                lists.principals.insert(list_id(&rule.principals), rule.principals.clone());
            }
            if !rule.target.hosts.is_empty() {
                lists.hosts.insert(list_id(&rule.target.hosts), rule.target.hosts.clone());
            }
        }
        Self { policy, lists }
    }

    /// Whether a rule can match a caller that the kernel sees over `transport`. No such caller dials a server name.
    pub fn sees(rule: &forwarding::Rule, transport: Transport) -> bool {
        rule.has_transport(transport) && rule.transport_hosts.is_empty()
    }
}

/// A new state for one subject.
#[derive(Clone, Debug)]
pub enum Update {
    Node(Arc<NodeState>),
    Tenant(String, Option<Arc<TenantState>>),
    Policy(String, Option<Arc<PolicyState>>),
}

impl Update {
    pub fn subject(&self) -> Subject {
        match self {
            Self::Node(_) => Subject::Cluster,
            Self::Tenant(name, _) => Subject::Tenant(name.clone()),
            Self::Policy(key, _) => Subject::Policy(key.clone()),
        }
    }
}

#[derive(Debug, Default)]
pub struct World {
    pub node: Arc<NodeState>,
    pub tenants: BTreeMap<String, Arc<TenantState>>,
    pub policies: BTreeMap<String, Arc<PolicyState>>,
    /// For a moment two tenants can have one identity, while it passes from one to the other.
    owners: BTreeSet<(Identity, String)>,
}

/// A caller on this node, with its tenant.
pub struct Known<'a> {
    pub identity: Identity,
    pub name: &'a str,
    pub tenant: &'a TenantState,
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
        let (_, name) =
            self.owners.range((identity, String::new())..).next().filter(|(found, _)| *found == identity)?;
        let tenant = self.tenants.get(name)?;
        Some(Known { identity, name, tenant, caller: tenant.caller(name, identity)? })
    }

    /// Each policy with each of the tenant's callers that it applies to.
    pub fn subjections(&self, name: &str) -> Vec<(&PolicyState, Identity, Caller)> {
        let subject = !self.policies.is_empty() && !self.node.cluster.exempt_namespaces.contains(name);
        let Some(tenant) = self.tenants.get(name).filter(|_| subject) else { return Vec::new() };
        let callers = tenant.identities().filter_map(|identity| Some((identity, tenant.caller(name, identity)?)));
        let pairs = callers.flat_map(|(identity, caller)| {
            let applying = self.policies.values().filter(|state| caller.is_among(&state.lists.applies_to));
            Vec::from_iter(applying.map(|state| (state.as_ref(), identity, caller.clone())))
        });
        pairs.collect()
    }

    /// Whether any rule over the tenant speaks of this name.
    pub fn cares_about(&self, tenant: &str, name: &HostName) -> bool {
        let own_rules = self.tenants.get(tenant).map_or(&[][..], |tenant| tenant.egress_rules());
        let in_lists = |state: &PolicyState| state.lists.hosts.values().flatten().any(|pattern| pattern.matches(name));
        own_rules.iter().any(|rule| rule.target.has_name(name))
            || self.subjections(tenant).into_iter().any(|(state, ..)| in_lists(state))
    }
}
