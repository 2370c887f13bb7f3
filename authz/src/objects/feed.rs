//! From watches to indexes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, stream};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::federation::{FederationGrant, NetworkBridge, reported_bridges};
use postern_crds::internal::DocumentSpec;
use postern_crds::v1alpha1::ForwardingPolicy;
use postern_policy::federation::Grant;
use postern_policy::forwarding;
use postern_policy::rules::{Group, Policy};
use postern_runtime::{Cache, Change, Key, Transition, watch};

use super::Objects;
use super::groups::GroupFeed;
use crate::Metrics;

enum Event {
    Grants(Change<Option<Arc<Grant>>>),
    Bridges(Change<Box<NetworkBridge>>),
    Policies(Change<Policy>),
    Groups(Change<DocumentSpec>),
}

/// The one writer of [`Objects`]. A change of a grant or a policy costs the same however many there are.
pub struct Feed {
    grants: Cache<Option<Arc<Grant>>>,
    bridges: Cache<Box<NetworkBridge>>,
    policies: Cache<Policy>,
    /// The version of each policy that decisions go by.
    published: BTreeMap<String, Arc<Policy>>,
    /// The policies whose latest version names a group.
    with_groups: BTreeSet<String>,
    groups: GroupFeed,
    objects: Objects,
    metrics: Metrics,
}

impl Feed {
    pub fn new(metrics: &Metrics) -> Self {
        let (grants, bridges, policies, published, with_groups, groups, objects) = Default::default();
        Self { grants, bridges, policies, published, with_groups, groups, objects, metrics: metrics.clone() }
    }

    /// `None` until each kind has been listed in full.
    pub fn objects(&self) -> Option<Objects> {
        let synced = self.grants.is_synced() && self.bridges.is_synced() && self.policies.is_synced();
        synced.then(|| self.objects.clone())
    }

    /// Watches the cluster. Returns once the caches have synced, with the future that keeps them current. That future
    /// is to be polled beside the server, so that if it panics the program ends and does not serve a frozen cache.
    pub async fn follow(mut self, client: Client) -> (Objects, impl Future<Output = ()>) {
        let grants = watch(Api::all(client.clone()), Config::default(), Self::grant).map(Event::Grants);
        let bridges = watch(Api::all(client.clone()), Config::default(), Box::new).map(Event::Bridges);
        let policies = watch(Api::all(client.clone()), Config::default(), Self::compile_policy).map(Event::Policies);
        let groups = watch(Api::all(client), Config::default(), GroupFeed::keep).map(Event::Groups);
        let mut events = stream::select_all([grants.boxed(), bridges.boxed(), policies.boxed(), groups.boxed()]);
        while self.objects().is_none() || !self.groups.is_synced() {
            self.take(events.select_next_some().await);
        }
        (self.objects.clone(), async move {
            while let Some(event) = events.next().await {
                self.take(event);
            }
        })
    }

    fn take(&mut self, event: Event) {
        match event {
            Event::Grants(change) => self.change_grants(change),
            Event::Bridges(change) => self.change_bridges(change),
            Event::Policies(change) => self.update_policies(change),
            Event::Groups(change) => self.update_groups(change),
        }
    }

    /// What is kept of a grant. One that cannot be compiled allows nothing.
    pub fn grant(object: FederationGrant) -> Option<Arc<Grant>> {
        let warn = |error: &_| tracing::warn!(grant = %Key::of(&object), %error, "the grant allows nothing");
        object.grant().inspect_err(warn).ok().map(Arc::new)
    }

    /// What is kept of a policy. One that cannot be compiled denies its callers everything.
    pub fn compile_policy(object: ForwardingPolicy) -> Policy {
        object.policy().unwrap_or_else(|error| {
            tracing::warn!(policy = %Key::of(&object), %error, "the policy denies its callers everything");
            object.closed()
        })
    }

    /// [`Self::compile_policy`] for the type of release 0.2.0.
    pub fn policy(object: postern_crds::ForwardingPolicy) -> forwarding::Policy {
        object.policy().unwrap_or_else(|_| object.closed())
    }

    pub fn change_grants(&mut self, change: Change<Option<Arc<Grant>>>) {
        let transitions = self.grants.apply(change);
        self.count("FederationGrant", &transitions);
        let grants = &mut self.objects.write().grants;
        for Transition { old, new, .. } in &transitions {
            if let Some(Some(old)) = old.as_deref() {
                grants.remove(&old.uid);
            }
            if let Some(Some(new)) = new.as_deref() {
                grants.insert(new.uid.clone(), Arc::clone(new));
            }
        }
    }

    /// One bridge can put any other in conflict, so all are looked at again.
    pub fn change_bridges(&mut self, change: Change<Box<NetworkBridge>>) {
        let transitions = self.bridges.apply(change);
        self.count("NetworkBridge", &transitions);
        let bridges = reported_bridges(self.bridges.iter().map(|(_, bridge)| Box::as_ref(bridge)));
        self.objects.write().bridges = bridges;
    }

    /// [`Self::update_policies`] for the type of release 0.2.0.
    pub fn change_policies(&mut self, change: Change<forwarding::Policy>) {
        self.update_policies(match change {
            Change::Replace(all) => Change::Replace(all.into_iter().map(|(key, old)| (key, (&old).into())).collect()),
            Change::Upsert(key, old) => Change::Upsert(key, (&old).into()),
            Change::Remove(key, old) => Change::Remove(key, (&old).into()),
        });
    }

    /// Takes in a change of the Rosters, which say who is behind the `services` and `pods` that policies name.
    pub fn update_groups(&mut self, change: Change<DocumentSpec>) {
        if self.groups.apply(change) {
            self.publish_policies(self.with_groups.clone());
        }
    }

    pub fn update_policies(&mut self, change: Change<Policy>) {
        let transitions = self.policies.apply(change);
        self.count("ForwardingPolicy", &transitions);
        self.publish_policies(transitions.into_iter().map(|transition| transition.key.name));
    }

    /// A Deny without its members would let pass what the last version denied too, so that version stands until the operator
    /// has written the Roster. A policy that has none denies everything in that rule meanwhile.
    fn publish_policies(&mut self, names: impl IntoIterator<Item = String>) {
        let (known, mut objects) = (self.groups.members(), self.objects.write());
        for name in names {
            let latest = self.policies.named(&name);
            if latest.is_some_and(|policy| policy.groups().next().is_some()) {
                self.with_groups.insert(name.clone());
            } else {
                self.with_groups.remove(&name);
            }
            let new = match latest {
                Some(policy) if !policy.denies_unknown_groups(known) => Some(Arc::clone(policy)),
                Some(_) if self.published.contains_key(&name) => continue,
                Some(policy) => Some(Arc::new(Policy::clone(policy).closed_where_unknown(known))),
                None => None,
            };
            if let Some(old) = self.published.remove(&name) {
                objects.policies.remove(&old);
            }
            if let Some(new) = new {
                objects.policies.insert(&new);
                self.published.insert(name, new);
            }
        }
        // A version that stands in keeps the members of a Roster that has gone.
        let in_force = self.with_groups.iter().filter_map(|name| self.published.get(name));
        let members =
            |group: &Group| Some((group.clone(), Arc::clone(known.get(group).or(objects.groups.get(group))?)));
        objects.groups = in_force.flat_map(|policy| policy.groups()).filter_map(members).collect();
    }

    fn count<T>(&self, kind: &'static str, transitions: &[Transition<T>]) {
        let growth = transitions.iter().map(|it| i64::from(it.new.is_some()) - i64::from(it.old.is_some()));
        self.metrics.count_objects(kind, growth.sum());
    }
}
