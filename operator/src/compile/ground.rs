//! What tenants' Plans build on, so that a node that comes or goes holds up only those that it concerns.

use std::collections::{BTreeMap, BTreeSet};

use postern_crds::internal::{ClusterContent, Fabric, Subject};
use postern_policy::private::Role;
use postern_policy::{CidrList, Cluster};

use super::cluster::role;
use crate::inputs::Inputs;

#[derive(Debug, Default, PartialEq)]
pub struct Ground {
    common: Common,
    /// Each node's role and index, which concern the tenants that list a service there.
    nodes: BTreeMap<String, (Option<Role>, Option<u16>)>,
}

#[derive(Debug, Default, PartialEq)]
struct Common {
    cluster: Cluster,
    /// With the gateways for its only nodes.
    fabric: Option<Fabric>,
    /// With an index or not.
    has_gateway: bool,
}

impl Ground {
    pub fn of(content: &ClusterContent, inputs: &Inputs) -> Self {
        let index = |name: &str| content.fabric.as_ref()?.node(name)?.index;
        let nodes = inputs.caches.nodes.iter().map(|(key, node)| (key.name.clone(), (role(node), index(&key.name))));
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
    pub fn is_same_for(&self, subject: &Subject, other: &Self, inputs: &Inputs) -> bool {
        let Subject::Tenant(name) = subject else { return false };
        let mut services = inputs.caches.tenants.named(name).into_iter().flat_map(|it| &it.object.spec.services);
        let has_grants = inputs.caches.grants.in_namespace(name).next().is_some();
        !has_grants
            && self.common == other.common
            && services.all(|it| self.nodes.get(&it.node) == other.nodes.get(&it.node))
    }

    /// The tenants whose Plans may come out differently on this ground than on the one before.
    pub fn moved_since(&self, before: &Self, inputs: &Inputs) -> Vec<Subject> {
        if self.common != before.common {
            return inputs.tenants_on_the_fabric().collect();
        }
        let names = self.nodes.keys().chain(before.nodes.keys());
        let moved = BTreeSet::from_iter(names.filter(|&name| self.nodes.get(name) != before.nodes.get(name)));
        if moved.is_empty() {
            return Vec::new();
        }
        let tenants = inputs.caches.tenants.iter();
        let listing = tenants.filter(|(_, it)| it.object.spec.services.iter().any(|it| moved.contains(&it.node)));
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
    use crate::inputs::ClusterNode;
    use crate::objects::{Kind, UserObject};

    /// Each node with its role and its index. The tenants `db` and `cache` have a service on the node of their name.
    fn cluster(nodes: &[(&str, &str, Option<u16>)]) -> (Ground, Inputs) {
        let mut inputs = Inputs::default();
        for name in ["db", "cache"] {
            let spec = from_value(json!({"uid": 5000, "services": [{"name": "a", "node": name, "port": 1}]})).unwrap();
            let tenant = UserObject::new(Kind::Tenant, Tenant::new(name, spec));
            inputs.caches.tenants.apply(Change::Upsert(Key::global(name), tenant));
        }
        let mut fabric = Fabric::default();
        for &(name, role, index) in nodes {
            let node = NodeView { labels: [(ROLE_LABEL.into(), role.into())].into(), ..NodeView::default() };
            inputs.caches.nodes.apply(Change::Upsert(Key::global(name), ClusterNode { view: node, left_out: None }));
            fabric.nodes.extend(index.map(|_| Member { name: name.into(), index, addresses: Vec::new() }));
        }
        (Ground::of(&ClusterContent { fabric: Some(fabric), ..ClusterContent::default() }, &inputs), inputs)
    }

    #[test]
    fn a_node_concerns_the_tenants_that_list_it_and_a_gateway_concerns_all() {
        let db = ("db", "database", Some(257));
        let moved = |nodes: &[_]| {
            let (ground, inputs) = cluster(nodes);
            let (before, _) = cluster(&[db]);
            let moved = ground.moved_since(&before, &inputs);
            for subject in ["db", "cache"].map(|name| Subject::Tenant(name.into())) {
                assert_eq!(ground.is_same_for(&subject, &before, &inputs), !moved.contains(&subject));
            }
            Vec::from_iter(moved.iter().map(ToString::to_string))
        };
        assert_eq!(moved(&[db, ("web", "web", Some(1))]), [""; 0]);
        assert_eq!(moved(&[("cache", "", None), db]), ["tenant.cache"]);
        for nodes in [&[][..], &[("db", "database", None)], &[("db", "database", Some(258))]] {
            assert_eq!(moved(nodes), ["tenant.db"]);
        }
        assert_eq!(moved(&[db, ("gateway", "gateway", None)]), ["tenant.cache", "tenant.db"]);
    }
}
