//! The cluster's objects, indexed for the compiler.

mod changes;
mod views;

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::internal::Subject;
use postern_crds::v1alpha1::{ForwardingPolicy, NodeReportSpec, TenantEgressRule};
use postern_crds::{Tenant, TenantSpec, WireGuardPeer};
use postern_policy::Cidr;
use postern_policy::rules::{Labels, Mode, Policy};
use postern_runtime::{Cache, Change, Key};

pub use self::changes::Stale;
pub use self::views::{ClusterNode, ClusterPod, EndpointsView, ServiceView, namespace_labels, service_ranges};
use crate::{Kind, ObjectHeader, ObjectId, UserObject};

/// Declares each kind once, with its cache and its event.
macro_rules! kinds {
    ($($field:ident, $variant:ident: $view:ty;)+) => {
        /// What is kept of each object, by kind.
        #[derive(Debug, Default)]
        pub struct Caches {
            $(pub $field: Cache<$view>,)+
        }

        impl Caches {
            /// Whether every kind has been listed in full.
            pub fn are_synced(&self) -> bool {
                $(self.$field.is_synced())&&+
            }
        }

        /// A change of one kind.
        pub enum Event {
            $($variant(Box<Change<$view>>),)+
        }

        $(impl From<Change<$view>> for Event {
            fn from(change: Change<$view>) -> Self {
                Self::$variant(Box::new(change))
            }
        })+
    };
}

kinds! {
    tenants, Tenant: UserObject<Tenant>;
    rules, Rule: UserObject<TenantEgressRule>;
    policies, Policy: UserObject<ForwardingPolicy>;
    peers, Peer: UserObject<WireGuardPeer>;
    bridges, Bridge: UserObject<NetworkBridge>;
    grants, Grant: UserObject<FederationGrant>;
    pods, Pod: ClusterPod;
    namespaces, Namespace: Labels;
    nodes, Node: ClusterNode;
    reports, Report: NodeReportSpec;
    services, Service: ServiceView;
    endpoints, Endpoints: EndpointsView;
    service_ranges, ServiceRange: Vec<Cidr>;
}

impl Caches {
    /// Every user's object.
    pub fn headers(&self) -> impl Iterator<Item = &ObjectHeader> {
        fn of<K>(cache: &Cache<UserObject<K>>) -> impl Iterator<Item = &ObjectHeader> {
            cache.iter().map(|(_, entry)| &entry.header)
        }
        let Self { tenants, rules, policies, peers, bridges, grants, .. } = self;
        of(tenants).chain(of(rules)).chain(of(policies)).chain(of(peers)).chain(of(bridges)).chain(of(grants))
    }

    pub fn header(&self, id: &ObjectId) -> Option<&ObjectHeader> {
        match id.kind {
            Kind::Tenant => self.tenants.get(&id.key).map(|entry| &entry.header),
            Kind::EgressRule => self.rules.get(&id.key).map(|entry| &entry.header),
            Kind::Policy => self.policies.get(&id.key).map(|entry| &entry.header),
            Kind::Peer => self.peers.get(&id.key).map(|entry| &entry.header),
            Kind::Bridge => self.bridges.get(&id.key).map(|entry| &entry.header),
            Kind::Grant => self.grants.get(&id.key).map(|entry| &entry.header),
        }
    }
}

/// The objects, and indexes over them. [`Snapshot::apply`] is the one way to change it, and keeps the indexes true.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub caches: Caches,
    /// The Tenants that ask for each UID.
    pub(crate) uid_claims: BTreeMap<u32, BTreeSet<String>>,
    /// The Services that have a resolver's address.
    pub(crate) dns_services: BTreeSet<Key>,
    /// The Services that have a load balancer or `externalIPs`.
    pub(crate) external_services: BTreeSet<Key>,
    /// Unfinished pods whose traffic no node can filter, each with the cause and the remedy.
    pub(crate) unfiltered_pods: BTreeMap<Key, String>,
    /// The policies that have `withinTenant`, without their rules.
    within_tenant_policies: BTreeMap<String, Policy>,
    /// How many Tenants have each scope.
    scopes: BTreeMap<String, usize>,
    /// Each peer, after its public key.
    peer_keys: BTreeSet<(String, Key)>,
    /// The name of the policy or bridge behind each subject.
    names: BTreeMap<Subject, String>,
    /// The latest handshake that a gateway has reported, by public key.
    handshakes: BTreeMap<String, Timestamp>,
    /// By public key, the nodes whose reports have it as their own, in the order in which they came.
    key_claims: BTreeMap<String, Vec<String>>,
}

impl Snapshot {
    pub fn policies(&self) -> impl Iterator<Item = Subject> {
        self.names.keys().filter(|subject| matches!(subject, Subject::Policy(_))).cloned()
    }

    pub fn bridges(&self) -> impl Iterator<Item = Subject> {
        self.names.keys().filter(|subject| matches!(subject, Subject::Bridge(_))).cloned()
    }

    /// The tenants whose Plan depends on nodes, keys or the cluster's ranges. One may come more than once.
    pub fn tenants_on_the_fabric(&self) -> impl Iterator<Item = Subject> {
        let with_services = self.caches.tenants.iter().filter(|(_, tenant)| !tenant.object.spec.services.is_empty());
        let with_peers = self.caches.peers.iter().map(|(key, _)| &key.namespace);
        let named = with_services.map(|(key, _)| &key.name).chain(with_peers);
        named.cloned().map(Subject::Tenant).chain(self.tenants_with_grants())
    }

    /// One may come more than once.
    pub fn tenants_with_grants(&self) -> impl Iterator<Item = Subject> {
        self.caches.grants.iter().map(|(key, _)| Subject::Tenant(key.namespace.clone()))
    }

    /// Whether a bridge lets this namespace send into its tunnel.
    pub fn is_sender(&self, namespace: &str) -> bool {
        let mut tunnels = self.caches.bridges.iter().filter_map(|(_, bridge)| bridge.object.spec.tunnel.as_ref());
        tunnels.any(|tunnel| tunnel.senders.iter().any(|sender| sender == namespace))
    }

    /// Whether any Service has a load balancer or `externalIPs`.
    pub fn has_external_services(&self) -> bool {
        !self.external_services.is_empty()
    }

    /// Whether this principal is some Tenant's scope.
    pub fn is_scope(&self, principal: &str) -> bool {
        self.scopes.contains_key(principal)
    }

    pub(crate) fn tenant(&self, name: &str) -> Option<&TenantSpec> {
        self.caches.tenants.named(name).map(|tenant| &tenant.object.spec)
    }

    /// A namespace that is not known has only the label with its name.
    pub fn namespace_labels(&self, name: &str) -> Labels {
        let known = self.caches.namespaces.named(name);
        known.map_or_else(|| Labels::of_namespace(name, BTreeMap::new()), |labels| Labels::clone(labels))
    }

    /// Whether a policy applies to any caller of this namespace.
    pub(crate) fn applies_within(&self, policy: &Policy, namespace: &str) -> bool {
        let tenant = self.tenant(namespace);
        let (scopes, uid) = tenant.map(|spec| (spec.scopes(), spec.uid().ok().flatten())).unwrap_or_default();
        policy.applies_within(namespace, Some(&self.namespace_labels(namespace)), &scopes, uid)
    }

    pub(crate) fn has_enforced_policy(&self, namespace: &str) -> bool {
        let mut policies = self.caches.policies.iter().map(|(_, policy)| policy.object.closed());
        policies.any(|policy| policy.mode == Mode::Enforce && self.applies_within(&policy, namespace))
    }

    /// Whether a policy with `withinTenant` applies to this namespace.
    pub(crate) fn has_policy_within(&self, namespace: &str) -> bool {
        let exists = || self.caches.namespaces.named(namespace).is_some() || self.tenant(namespace).is_some();
        self.within_tenant_policies.values().any(|policy| exists() && self.applies_within(policy, namespace))
    }

    pub(crate) fn name_of(&self, subject: &Subject) -> Option<&str> {
        self.names.get(subject).map(String::as_str)
    }

    pub(crate) fn first_to_publish(&self, public_key: &str) -> Option<&String> {
        self.key_claims.get(public_key)?.first()
    }

    /// Whether its pods may be among the [`bridged_pods`](crate::transit::bridged_pods).
    fn may_be_bridged(&self, namespace: &str) -> bool {
        let mut tunnels = self.caches.bridges.iter().filter_map(|(_, bridge)| bridge.object.spec.tunnel.as_ref());
        self.is_sender(namespace)
            || tunnels.any(|tunnel| tunnel.ingress.iter().any(|service| service.namespace == namespace))
            || self.caches.grants.in_namespace(namespace).next().is_some()
    }

    pub(crate) fn last_handshake(&self, public_key: &str) -> Option<Timestamp> {
        self.handshakes.get(public_key).copied()
    }

    /// The cause and the remedy, for the first such pod.
    pub(crate) fn unfiltered_pod_in(&self, namespace: &str) -> Option<&str> {
        let (key, message) = self.unfiltered_pods.range(Key::new(namespace, "")..).next()?;
        (key.namespace == namespace).then_some(message)
    }
}
