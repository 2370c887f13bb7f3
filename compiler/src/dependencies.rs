//! What tenants' Plans build on, so that a node that comes or goes holds up only those that it concerns.

use std::collections::{BTreeMap, BTreeSet};

use postern_crds::internal::{ClusterContent, Fabric, Subject};
use postern_policy::private::Role;
use postern_policy::{CidrList, Cluster};

use crate::Snapshot;

/// The parts of the cluster's Plan, and of the Nodes, that a tenant's Plan can depend on.
#[derive(Debug, Default, PartialEq)]
pub struct ClusterDependencies {
    common: Common,
    /// Each node's role and index, which concern the tenants that list a service there.
    nodes: BTreeMap<String, (Option<Role>, Option<u16>)>,
}

/// What concerns every tenant that has private services, peers or grants.
#[derive(Debug, Default, PartialEq)]
struct Common {
    cluster: Cluster,
    /// With the gateways for its only nodes.
    fabric: Option<Fabric>,
    /// With an index or not.
    has_gateway: bool,
}

impl ClusterDependencies {
    pub fn of(content: &ClusterContent, snapshot: &Snapshot) -> Self {
        let index = |name: &str| content.fabric.as_ref()?.node(name)?.index;
        let nodes = snapshot.caches.nodes.iter().map(|(key, node)| (key.name.clone(), (node.role(), index(&key.name))));
        let nodes = BTreeMap::from_iter(nodes);
        let is_gateway = |name: &String| nodes.get(name).is_some_and(|(role, _)| *role == Some(Role::Gateway));
        let mut fabric = content.fabric.clone();
        if let Some(fabric) = &mut fabric {
            fabric.nodes.retain(|member| is_gateway(&member.name));
            fabric.pod_ranges = CidrList::default();
        }
        let has_gateway = nodes.keys().any(is_gateway);
        Self { common: Common { cluster: content.cluster.clone(), fabric, has_gateway }, nodes }
    }

    /// Whether this is a tenant whose Plan is the same on both. Grants build on bridges, which are compiled later.
    pub fn is_same_for(&self, subject: &Subject, other: &Self, snapshot: &Snapshot) -> bool {
        let Subject::Tenant(name) = subject else { return false };
        let mut services = snapshot.caches.tenants.named(name).into_iter().flat_map(|it| &it.object.spec.services);
        let has_grants = snapshot.caches.grants.in_namespace(name).next().is_some();
        !has_grants
            && self.common == other.common
            && services.all(|it| self.nodes.get(&it.node) == other.nodes.get(&it.node))
    }

    /// The tenants whose Plans may come out differently now than they did `before`.
    pub fn changed_since(&self, before: &Self, snapshot: &Snapshot) -> Vec<Subject> {
        if self.common != before.common {
            return snapshot.tenants_on_the_fabric().collect();
        }
        let names = self.nodes.keys().chain(before.nodes.keys());
        let changed = BTreeSet::from_iter(names.filter(|&name| self.nodes.get(name) != before.nodes.get(name)));
        if changed.is_empty() {
            return Vec::new();
        }
        let tenants = snapshot.caches.tenants.iter();
        let listing = tenants.filter(|(_, it)| it.object.spec.services.iter().any(|it| changed.contains(&it.node)));
        listing.map(|(key, _)| Subject::Tenant(key.name.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use postern_crds::internal::Member;
    use postern_crds::{ROLE_LABEL, Tenant};
    use postern_runtime::{Change, Key, NodeView};
    use serde_json::{from_value, json};

    use super::*;
    use crate::{ClusterNode, Kind, UserObject};

    /// Each node with its role and its index. The tenants `db` and `cache` have a service on the node of their name.
    fn cluster(nodes: &[(&str, &str, Option<u16>)]) -> (ClusterDependencies, Snapshot) {
        let mut snapshot = Snapshot::default();
        for name in ["db", "cache"] {
            let spec = from_value(json!({"uid": 5000, "services": [{"name": "a", "node": name, "port": 1}]})).unwrap();
            let tenant = UserObject::new(Kind::Tenant, Tenant::new(name, spec));
            snapshot.caches.tenants.apply(Change::Upsert(Key::global(name), tenant));
        }
        let mut fabric = Fabric::default();
        for &(name, role, index) in nodes {
            let node = NodeView { labels: [(ROLE_LABEL.into(), role.into())].into(), ..NodeView::default() };
            snapshot.caches.nodes.apply(Change::Upsert(Key::global(name), ClusterNode { view: node, left_out: None }));
            fabric.nodes.extend(index.map(|_| Member { name: name.into(), index, addresses: Vec::new() }));
        }
        (
            ClusterDependencies::of(&ClusterContent { fabric: Some(fabric), ..ClusterContent::default() }, &snapshot),
            snapshot,
        )
    }

    #[test]
    fn a_node_concerns_the_tenants_that_list_it_and_a_gateway_concerns_all() {
        let db = ("db", "database", Some(257));
        let changed = |nodes: &[_]| {
            let (after, snapshot) = cluster(nodes);
            let (before, _) = cluster(&[db]);
            let changed = after.changed_since(&before, &snapshot);
            for subject in ["db", "cache"].map(|name| Subject::Tenant(name.into())) {
                assert_eq!(after.is_same_for(&subject, &before, &snapshot), !changed.contains(&subject));
            }
            Vec::from_iter(changed.iter().map(ToString::to_string))
        };
        assert_eq!(changed(&[db, ("web", "web", Some(1))]), [""; 0]);
        assert_eq!(changed(&[("cache", "", None), db]), ["tenant.cache"]);
        for nodes in [&[][..], &[("db", "database", None)], &[("db", "database", Some(258))]] {
            assert_eq!(changed(nodes), ["tenant.db"]);
        }
        assert_eq!(changed(&[db, ("gateway", "gateway", None)]), ["tenant.cache", "tenant.db"]);
    }
}
