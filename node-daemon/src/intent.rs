//! What the API says that this node should enforce.

mod tenant;
mod watches;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use postern_crds::internal::{BridgeContent, ClusterContent, Fabric, PolicyContent, RosterContent, Subject};
use postern_policy::Cluster;
use postern_policy::forwarding::Mode;
use postern_runtime::{Cache, Change, NodeView, PodView};

use self::tenant::PlannedTenant;
pub use self::watches::{Event, watch_all};
use crate::attachments::Attachments;
use crate::documents::Documents;
use crate::world::{BridgeState, NodeState, PolicyState, TenantState};

#[derive(Default)]
pub struct Intent {
    pub plans: Documents,
    /// The version to report once all is applied. No object waits for the cluster's Plan alone, so that does not
    /// raise it, and a node that joins does not make every other write its report.
    pub mark: i64,
    rosters: Documents,
    nodes: Cache<NodeView>,
    /// It outlives the Node object, whose deletion must lift no restriction from the machine.
    last_node: Option<Arc<NodeView>>,
    pub pods: Cache<PodView>,
    pub cluster: Option<Cluster>,
    /// Whether Postern is being uninstalled.
    pub retired: bool,
    pub fabric: Option<Arc<Fabric>>,
    pub bridges: BTreeMap<String, Arc<BridgeState>>,
    tenants: BTreeMap<String, Box<PlannedTenant>>,
    policies: BTreeMap<String, Arc<PolicyState>>,
    members: BTreeMap<String, BTreeSet<IpAddr>>,
    /// Plans that cannot be read, with the reason. What an earlier version said still stands.
    pub unreadable: BTreeMap<Subject, String>,
    /// Subjects that have changed since they were last applied.
    pub stale: BTreeSet<Subject>,
    /// When a gateway must look at each of these tenants again.
    expiries: BTreeSet<(Timestamp, String)>,
    /// Whether the node or its pods have changed.
    pub moved: bool,
}

impl Intent {
    /// Whether all is known that adopting the kernel's state needs.
    pub fn is_complete(&self) -> bool {
        let has_cluster = self.cluster.is_some() || self.unreadable.contains_key(&Subject::Cluster);
        has_cluster && self.rosters.newest().is_some() && self.pods.is_synced() && self.node().is_some()
    }

    pub fn node(&self) -> Option<&NodeView> {
        self.last_node.as_deref()
    }

    pub fn is_registered(&self) -> bool {
        self.nodes.iter().next().is_some()
    }

    pub fn subjects(&self) -> impl Iterator<Item = Subject> {
        let tenants = self.tenants.keys().cloned().map(Subject::Tenant);
        let bridges = self.bridges.keys().cloned().map(Subject::Bridge);
        let policies = self.policies.keys().cloned().map(Subject::Policy);
        tenants.chain(bridges).chain(policies).chain(self.unreadable.keys().cloned()).chain([Subject::Cluster])
    }

    pub fn any_restriction(&self) -> bool {
        self.policies.values().any(|state| state.policy.mode == Mode::Enforce)
            || self.tenants.values().any(|tenant| tenant.egress.is_some())
    }

    /// Whether anything depends on who sent a packet.
    pub fn needs_guard(&self) -> bool {
        self.any_restriction()
            || !self.bridges.is_empty()
            || self.tenants.values().any(|tenant| tenant.has_private_things())
    }

    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.expiries.first().map(|(expiry, _)| *expiry)
    }

    pub fn expire(&mut self, now: Timestamp) {
        while self.next_expiry().is_some_and(|expiry| expiry <= now) {
            self.stale.extend(self.expiries.pop_first().map(|(_, tenant)| Subject::Tenant(tenant)));
        }
    }

    pub fn policy(&self, key: &str) -> Option<Arc<PolicyState>> {
        self.policies.get(key).cloned()
    }

    /// These addresses have come to a pod here, or left one.
    pub fn note_local_addresses(&mut self, addresses: &BTreeSet<IpAddr>) {
        let listing = self.members.iter().filter(|(_, members)| !addresses.is_disjoint(members));
        self.stale.extend(listing.map(|(tenant, _)| Subject::Tenant(tenant.clone())));
    }

    pub fn has_roster(&self, tenant: &str) -> bool {
        self.members.contains_key(tenant)
    }

    /// `None` for a namespace with neither a Plan nor a pod here.
    pub fn tenant(&mut self, name: &str, attachments: &Attachments, node: &NodeState) -> Option<TenantState> {
        let pods = attachments.pods_of(name);
        let Some((planned, view)) = self.tenants.get(name).zip(self.node()) else {
            return (!pods.is_empty()).then(|| TenantState { pods, ..TenantState::default() });
        };
        let now = Timestamp::now();
        let mut tenant = TenantState { pods, ..planned.on_node(node, &view.labels, now) };
        if tenant.is_restricted_here() {
            // A Roster can be behind. Of this node's own addresses we know better.
            let elsewhere = self.members.get(name).into_iter().flatten().copied().filter(|&it| !attachments.has(it));
            tenant.members = elsewhere.chain(tenant.pods.iter().map(|pod| pod.address)).collect();
        }
        self.expiries
            .extend(planned.next_expiry(now).filter(|_| node.is_gateway()).map(|expiry| (expiry, name.to_owned())));
        Some(tenant)
    }

    pub fn apply(&mut self, event: Event) {
        match event {
            Event::Plan(change) => {
                let awaited = !matches!(&change, Change::Upsert(key, _) if key.name == Subject::Cluster.to_string());
                let news = self.plans.apply(change);
                self.mark = self.plans.newest().filter(|_| awaited).unwrap_or(self.mark);
                for (name, text) in news {
                    let Some(subject) = Subject::of_plan(&name) else { continue };
                    let read = text
                        .transpose()
                        .map_err(anyhow::Error::from)
                        .and_then(|text| self.read(&subject, text.as_deref()));
                    match read {
                        Ok(()) => drop(self.unreadable.remove(&subject)),
                        Err(error) => self.cannot_read(&subject, format!("reading the Plan {name}: {error}")),
                    }
                    self.stale.insert(subject);
                }
            }
            Event::Roster(change) => {
                for (name, text) in self.rosters.apply(change) {
                    match text.and_then(|text| serde_json::from_str::<RosterContent>(&text.ok()?).ok()) {
                        Some(roster) => self.members.insert(name.clone(), roster.pods),
                        None => self.members.remove(&name),
                    };
                    self.stale.insert(Subject::Tenant(name));
                }
            }
            Event::Node(change) => {
                for node in self.nodes.apply(change).into_iter().filter_map(|it| it.new) {
                    self.moved = true;
                    if self.last_node.replace(Arc::clone(&node)).is_none_or(|old| old.labels != node.labels) {
                        self.stale.extend(self.tenants.keys().cloned().map(Subject::Tenant));
                    }
                }
            }
            Event::Pod(change) => self.moved |= !self.pods.apply(change).is_empty(),
        }
    }

    fn read(&mut self, subject: &Subject, text: Option<&str>) -> anyhow::Result<()> {
        match (subject, text) {
            (Subject::Cluster, Some(text)) => {
                let ClusterContent { cluster, fabric, retired } = serde_json::from_str(text)?;
                (self.cluster, self.fabric, self.retired) = (Some(cluster), fabric.map(Arc::new), retired);
            }
            // The other Plans mean nothing without the cluster's, so its last version stands.
            (Subject::Cluster, None) | (Subject::Feature(_), _) => {}
            (Subject::Bridge(key), text) => {
                let content: Option<BridgeContent> = text.map(serde_json::from_str).transpose()?;
                match content.and_then(|it| Some(BridgeState { peer: it.peer, tunnel: it.tunnel? })) {
                    Some(bridge) => self.bridges.insert(key.clone(), Arc::new(bridge)),
                    None => self.bridges.remove(key),
                };
            }
            (Subject::Tenant(name), Some(text)) => {
                self.tenants.insert(name.clone(), Box::new(PlannedTenant::new(serde_json::from_str(text)?)));
            }
            (Subject::Tenant(name), None) => drop(self.tenants.remove(name)),
            (Subject::Policy(key), Some(text)) => {
                let PolicyContent { policy, retry: _ } = serde_json::from_str(text)?;
                self.policies.insert(key.clone(), Arc::new(PolicyState::new(policy)));
            }
            (Subject::Policy(key), None) => drop(self.policies.remove(key)),
        }
        Ok(())
    }

    fn cannot_read(&mut self, subject: &Subject, reason: String) {
        if let Subject::Tenant(name) = subject {
            self.tenants.entry(name.clone()).or_default().egress.get_or_insert_default();
        }
        self.unreadable.insert(subject.clone(), reason);
    }
}

#[cfg(test)]
mod tests {
    use postern_crds::internal::DocumentSpec;
    use postern_runtime::Key;

    use super::*;

    #[test]
    fn the_mark_follows_every_plan_but_the_clusters_and_any_list() {
        let plan = |name: &str, version| (Key::global(name), (version, DocumentSpec::default()));
        let upsert = |(key, piece)| Change::Upsert(key, piece);
        let mut intent = Intent::default();
        for (change, mark) in [
            (Change::Replace(vec![plan("cluster", 10)]), 10),
            (upsert(plan("cluster", 11)), 10),
            (upsert(plan("tenant.acme", 12)), 12),
            (upsert(plan("cluster", 13)), 12),
            (Change::Replace(vec![plan("cluster", 3)]), 3),
        ] {
            intent.apply(Event::Plan(change));
            assert_eq!(intent.mark, mark);
        }
    }
}
