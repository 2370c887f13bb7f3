//! Hands an inventory to the operator's compiler.

use std::collections::BTreeMap;

use jiff::Timestamp;
use kube::core::object::HasStatus;
use kube::{Resource, ResourceExt};
use postern_compiler::{
    ClusterFacts, ClusterNode, ClusterPod, CompiledObject, EndpointsView, Kind, ObjectId, Preview, ServiceView,
    Settings, Snapshot, UserObject, namespace_labels,
};
use postern_crds::federation::reported_bridges;
use postern_policy::Cidr;
use postern_policy::rules::Labels;
use postern_runtime::Key;
use serde::Serialize;

use super::{Inventory, pod};

/// What the operator would make of an inventory's objects.
#[derive(Debug)]
pub struct Compilation {
    pub snapshot: Snapshot,
    pub preview: Preview,
}

impl Compilation {
    pub fn of(inventory: &Inventory) -> Self {
        let settings = settings(inventory);
        let mut snapshot = Snapshot::default();
        snapshot.insert_all(user_objects(Kind::Tenant, &inventory.tenants), &settings);
        snapshot.insert_all(user_objects(Kind::EgressRule, &inventory.rules), &settings);
        snapshot.insert_all(user_objects(Kind::Policy, &inventory.policies), &settings);
        snapshot.insert_all(user_objects(Kind::Peer, &inventory.peers), &settings);
        snapshot.insert_all(user_objects(Kind::Bridge, &inventory.bridges), &settings);
        snapshot.insert_all(user_objects(Kind::Grant, &inventory.grants), &settings);
        snapshot.insert_all(views(&inventory.services, ServiceView::from), &settings);
        snapshot.insert_all(views(&inventory.endpoints, EndpointsView::from), &settings);
        snapshot.insert_all(views(&inventory.pods, ClusterPod::from), &settings);
        snapshot.insert_all(namespaces(inventory), &settings);
        snapshot.insert_all(views(&inventory.nodes, |node| ClusterNode::new(node, &settings)), &settings);
        let facts = ClusterFacts {
            cluster: inventory.cluster.clone(),
            // The operator has compared the bridges' ranges with all of the cluster's, which few users may read.
            bridges: inventory.is_live.then(|| reported_bridges(&inventory.bridges)),
            uid_holders: inventory.uid_holders.clone(),
        };
        Self { preview: Preview::with_facts(facts, &snapshot, &settings, Timestamp::now()), snapshot }
    }

    pub fn object(&self, kind: Kind, object: &impl Resource) -> Option<&CompiledObject> {
        self.preview.objects.get(&ObjectId { kind, key: Key::of(object) })
    }
}

/// Adds the addresses that are known to be the cluster's own, which no bridge may claim.
fn settings(inventory: &Inventory) -> Settings {
    let mut settings = inventory.settings.clone();
    let of_nodes = inventory.fabric.iter().flat_map(|fabric| &fabric.nodes).flat_map(|node| node.addresses.clone());
    let of_pods = inventory.pods.iter().flat_map(pod::addresses);
    settings.pod_cidrs.extend(of_nodes.chain(of_pods).map(Cidr::from));
    settings.pod_cidrs.extend(inventory.addresses.iter().flat_map(|addresses| addresses.pod_ranges.iter()));
    settings
}

/// A namespace that is known only from its pods has the one label that every namespace has.
fn namespaces(inventory: &Inventory) -> Vec<(Key, Labels)> {
    let of_pods = inventory.pods.iter().filter_map(ResourceExt::namespace);
    let by_name = of_pods.map(|name| (Key::global(&name), Labels::of_namespace(&name, BTreeMap::new())));
    let declared = inventory.namespaces.iter().map(|it| (Key::global(&it.name_any()), namespace_labels(it.clone())));
    BTreeMap::from_iter(by_name.chain(declared)).into_iter().collect()
}

/// An object that has not been created yet is younger than any that has, and files are applied in order.
fn user_objects<K>(kind: Kind, objects: &[K]) -> Vec<(Key, UserObject<K>)>
where
    K: Resource + HasStatus<Status: Serialize> + Clone,
{
    let mut entries = Vec::new();
    for (position, object) in (1..).zip(objects) {
        let mut entry = UserObject::new(kind, object.clone());
        if object.meta().creation_timestamp.is_none() {
            entry.header.created = Timestamp::MAX;
        }
        if object.meta().resource_version.is_none() {
            entry.header.version = position;
        }
        entries.push((Key::of(object), entry));
    }
    entries
}

fn views<K: Resource + Clone, View>(objects: &[K], view: impl Fn(K) -> View) -> Vec<(Key, View)> {
    objects.iter().map(|object| (Key::of(object), view(object.clone()))).collect()
}
