//! What the API says that this node should enforce.

mod claims;
mod documents;
mod groups;
mod queries;
mod restrictions;
mod services;
mod tenant;
mod watches;
mod workload;

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use postern_crds::internal::{
    BRIDGED_PODS_ROSTER, BridgeContent, BridgedPods, CLUSTER_ROSTER, ClusterAddresses, ClusterContent, Fabric,
    GroupRoster, PolicyPlan, RosterContent, Subject, TRANSIT_ROSTER, TransitRoster,
};
use postern_policy::Cluster;
use postern_policy::rules::Labels;
use postern_runtime::{Cache, Change, NodeView};

use self::claims::UidClaims;
use self::documents::Documents;
use self::groups::GroupRosters;
pub use self::queries::{Queries, Query};
use self::services::WatchedServices;
use self::tenant::PlannedTenant;
pub use self::watches::{ApiNode, ApiPod, ENFORCEMENT_ANNOTATION, Event, watch_all};
use crate::host::pods::PodAddresses;
use crate::rules::applied::{BridgeState, NodeState, PolicyState, Services, TenantState};
use crate::transit::Inputs;

const TRIED_FRONTENDS: usize = 2;

/// The Plans, the Rosters, this Node and its Pods, as the watches have shown them. [`Self::apply`] is the one way in. It
/// never forgets a restriction for want of information: a Plan that cannot be read leaves its last version standing.
#[derive(Default)]
pub struct DesiredState {
    pub plans: Documents,
    /// The version to report once all is applied. No object waits for the cluster's Plan alone, so that does not
    /// raise it, and a node that joins does not make every other write its report.
    version: i64,
    rosters: Documents,
    nodes: Cache<ApiNode>,
    /// It outlives the Node object, whose deletion must lift no restriction from the machine.
    last_node: Option<Arc<ApiNode>>,
    pub pods: Cache<ApiPod>,
    /// The API had no pod of this node at this time that `pods` has not shown.
    pub pods_confirmed_at: Option<Instant>,
    /// A time before the watches began.
    started: Option<Instant>,
    /// The namespaces that the command line exempts, which count while there is no Plan of the cluster.
    always_exempt: BTreeSet<String>,
    /// Whether this node has come from release 0.2.0, and another may still run that.
    has_old_daemons: bool,
    pub cluster: Option<Cluster>,
    /// Whether Postern is being uninstalled.
    pub retired: bool,
    pub fabric: Option<Arc<Fabric>>,
    pub bridges: BTreeMap<String, Arc<BridgeState>>,
    tenants: BTreeMap<String, Box<PlannedTenant>>,
    uid_claims: UidClaims,
    policies: BTreeMap<String, Arc<PolicyState>>,
    /// `None` while the operator is of release 0.2.0.
    pub cluster_addresses: Option<ClusterAddresses>,
    transit: Option<Arc<TransitRoster>>,
    bridged_pods: Option<Arc<BridgedPods>>,
    /// Whether the [`Inputs`] of the paths to other nodes may have changed.
    transit_changed: bool,
    members: BTreeMap<String, BTreeSet<IpAddr>>,
    groups: GroupRosters,
    /// Empty until a policy has a `namespaceSelector`.
    namespaces: Cache<Labels>,
    services: WatchedServices,
    /// Plans that cannot be read, with the reason. What an earlier version said still stands.
    pub unreadable: BTreeMap<Subject, String>,
    /// Subjects that have changed since they were last applied.
    stale: BTreeSet<Subject>,
    /// When a gateway must look at each of these tenants again.
    expiries: BTreeSet<(Timestamp, String)>,
    /// Whether the node or its pods have changed.
    pods_changed: bool,
}

impl DesiredState {
    pub fn new(exempt_namespaces: &[String], has_old_daemons: bool) -> Self {
        let always_exempt = exempt_namespaces.iter().cloned().chain(["kube-system".to_owned()]).collect();
        Self { started: Some(Instant::now()), always_exempt, has_old_daemons, ..Self::default() }
    }

    /// Whether all is known that adopting the kernel's state needs.
    pub fn is_complete(&self) -> bool {
        let has_cluster = self.cluster.is_some() || self.unreadable.contains_key(&Subject::Cluster);
        has_cluster && self.rosters.newest().is_some() && self.pods.is_synced() && self.node().is_some()
    }

    /// The version to report once all that is stale has been applied.
    pub fn version(&self) -> i64 {
        self.version
    }

    pub fn mark_stale(&mut self, subject: Subject) {
        self.stale.insert(subject);
    }

    pub fn take_stale(&mut self) -> BTreeSet<Subject> {
        take(&mut self.stale)
    }

    /// Whether the node or its pods have changed since the last call.
    pub fn take_pods_changed(&mut self) -> bool {
        take(&mut self.pods_changed)
    }

    /// `None` if they are as they were at the last call.
    pub fn take_transit_inputs(&mut self) -> Option<Inputs> {
        let is_in_use = self.bridges.values().any(|bridge| bridge.tunnel.holder.is_some());
        take(&mut self.transit_changed).then(|| Inputs {
            fabric: self.cluster.as_ref().and_then(|cluster| cluster.private).zip(self.fabric.clone()),
            roster: self.transit.clone(),
            bridged_pods: if is_in_use { self.bridged_pods.clone() } else { None },
            has_bridges: !self.bridges.is_empty(),
        })
    }

    pub fn has_old_daemons(&self) -> bool {
        self.has_old_daemons
    }

    /// A node that has been cleaned up has nothing left of release 0.2.0.
    pub fn forget_old_daemons(&mut self) {
        self.has_old_daemons = false;
    }

    pub fn node(&self) -> Option<&NodeView> {
        self.last_node.as_ref().map(|node| &node.view)
    }

    pub fn is_switched_off(&self) -> bool {
        self.last_node.as_ref().is_some_and(|node| node.is_switched_off)
    }

    pub fn is_exempt(&self, namespace: &str) -> bool {
        self.cluster.as_ref().map_or(&self.always_exempt, |cluster| &cluster.exempt_namespaces).contains(namespace)
    }

    /// The namespaces that are exempt whatever the Plans say.
    pub fn always_exempt(&self) -> &BTreeSet<String> {
        &self.always_exempt
    }

    pub fn knows_services(&self) -> bool {
        self.services.is_synced()
    }

    /// Empty until they are watched.
    pub fn services(&mut self) -> &Arc<Services> {
        self.services.current(self.last_node.as_ref().map_or(&[], |node| &node.view.addresses))
    }

    /// A few ClusterIPs with a UDP port. Those of exempt namespaces come first, since no tenant can change them.
    pub fn udp_frontends(&self) -> Vec<SocketAddr> {
        let all =
            |is_exempt: bool| self.services.udp_frontends().filter(move |(it, _)| self.is_exempt(it) == is_exempt);
        all(true).chain(all(false)).map(|(_, frontend)| frontend).take(TRIED_FRONTENDS).collect()
    }

    pub fn is_registered(&self) -> bool {
        self.nodes.iter().next().is_some()
    }

    pub fn subjects(&self) -> impl Iterator<Item = Subject> {
        let tenants = self.tenants.keys().cloned().map(Subject::Tenant);
        let bridges = self.bridges.keys().cloned().map(Subject::Bridge);
        let policies = self.policies.keys().cloned().map(Subject::Policy);
        let senders = self.bridges.values().flat_map(|bridge| &bridge.tunnel.senders).cloned().map(Subject::Tenant);
        tenants
            .chain(senders)
            .chain(bridges)
            .chain(policies)
            .chain(self.unreadable.keys().cloned())
            .chain([Subject::Cluster])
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
        let state = self.policies.get(key)?;
        let groups = self.groups.resolve(state.policy.groups());
        Some(if groups.is_empty() {
            Arc::clone(state)
        } else {
            Arc::new(PolicyState::clone(state).with_groups(groups))
        })
    }

    fn policies_that(&self, has: impl Fn(&PolicyState) -> bool) -> Vec<Subject> {
        self.policies.iter().filter(|(_, state)| has(state)).map(|(key, _)| Subject::Policy(key.clone())).collect()
    }

    /// These addresses have come to a pod here, or left one.
    pub fn note_local_addresses(&mut self, addresses: &BTreeSet<IpAddr>) {
        let listing = self.members.iter().filter(|(_, members)| !addresses.is_disjoint(members));
        self.stale.extend(listing.map(|(tenant, _)| Subject::Tenant(tenant.clone())));
    }

    fn uid_of(&self, tenant: &str) -> Option<u32> {
        self.tenants.get(tenant)?.uid()
    }

    /// Whether another tenant's Plan has this one's UID too.
    pub fn has_rival(&self, tenant: &str) -> bool {
        self.uid_of(tenant).is_some_and(|uid| self.uid_claims.claimants(uid).any(|claimant| claimant != tenant))
    }

    pub fn has_roster(&self, tenant: &str) -> bool {
        self.members.contains_key(tenant)
    }

    /// `None` for a namespace that has no Plan, no pod here, and none that sends through this gateway.
    pub fn tenant(&mut self, name: &str, local: &PodAddresses, node: &NodeState) -> Option<TenantState> {
        let now = Timestamp::now();
        let planned = self.tenants.get(name).zip(self.node());
        let holds_uid = self.uid_of(name).is_none_or(|uid| self.uid_claims.claimants(uid).next_back() == Some(name));
        let mut tenant = planned.map(|(it, view)| it.on_node(node, &view.labels, holds_uid, now)).unwrap_or_default();
        tenant.pods = local.of(name);
        let mut held_bridges = self.bridges.values().filter(|bridge| node.holds(bridge));
        let sends_here = held_bridges.any(|bridge| bridge.tunnel.senders.iter().any(|sender| sender == name));
        let bypassing = local.bypassing(name);
        if planned.is_none() && tenant.pods.is_empty() && bypassing.is_none() && !sends_here {
            return None;
        }
        tenant.namespace_labels = self.namespace_labels(name);
        let has_rules_here = tenant.has_rules_here(bypassing.is_some());
        if has_rules_here {
            tenant.groups = self.groups.resolve(tenant.named_groups());
        }
        let is_under_policy = || {
            (bypassing.is_some() || tenant.identities().next().is_some())
                && self.policies.values().any(|it| it.lists.has_within_tenant)
        };
        if has_rules_here || sends_here || is_under_policy() {
            // A Roster can be behind. Of this node's own addresses we know better.
            let elsewhere = self.members.get(name).into_iter().flatten().copied().filter(|&it| !local.has(it));
            let here = tenant.pods.iter().map(|pod| pod.address).chain(bypassing.into_iter().flatten().copied());
            tenant.members = Arc::new(elsewhere.chain(here).collect());
        }
        if node.is_gateway()
            && let Some(expiry) = planned.and_then(|(planned, _)| planned.next_expiry(now))
        {
            self.expiries.insert((expiry, name.to_owned()));
        }
        Some(tenant)
    }

    pub fn apply(&mut self, event: Event) {
        match event {
            Event::Plan(change) => {
                let awaited = !matches!(&change, Change::Upsert(key, _) if key.name == Subject::Cluster.to_string());
                let news = self.plans.apply(change);
                if awaited && let Some(newest) = self.plans.newest() {
                    self.version = newest;
                }
                for (name, text) in news {
                    let Some(subject) = Subject::of_plan(&name) else { continue };
                    let read = text
                        .transpose()
                        .map_err(anyhow::Error::from)
                        .and_then(|text| self.read(&subject, text.as_deref()));
                    match read {
                        Ok(()) => {
                            self.unreadable.remove(&subject);
                        }
                        Err(error) => self.cannot_read(&subject, format!("reading the Plan {name}: {error}")),
                    }
                    // Without the CNI cache, which links are held depends on who is restricted.
                    self.pods_changed |=
                        self.pods.iter().any(|(_, pod)| !pod.host_network && !pod.finished && pod.addresses.is_empty());
                    self.stale.insert(subject);
                }
            }
            Event::Roster(change) => {
                for (name, text) in self.rosters.apply(change) {
                    self.read_roster(name, text.and_then(Result::ok).as_deref());
                }
            }
            Event::Namespace(change) => {
                if !self.knows_namespaces() {
                    self.stale.extend(self.policies_that(|state| state.policy.namespace_selector.is_some()));
                    self.stale.extend(self.tenants.keys().cloned().map(Subject::Tenant));
                }
                for namespace in self.namespaces.apply(change) {
                    // Its first pod may be waiting for it.
                    self.pods_changed |= namespace.old.is_none() || namespace.new.is_none();
                    self.stale.insert(Subject::Tenant(namespace.key.name));
                }
            }
            // Pods' rules wait for the first lists.
            Event::Service(change) => {
                self.pods_changed |= !self.knows_services();
                self.services.apply_service(change);
            }
            Event::Endpoints(change) => {
                self.pods_changed |= !self.knows_services();
                self.services.apply_slice(change);
            }
            Event::Node(change) => {
                for node in self.nodes.apply(change).into_iter().filter_map(|it| it.new) {
                    (self.pods_changed, self.services.has_changed) = (true, true);
                    if self.last_node.replace(Arc::clone(&node)).is_none_or(|old| old.view.labels != node.view.labels) {
                        self.stale.extend(self.tenants.keys().cloned().map(Subject::Tenant));
                    }
                }
            }
            Event::Pod(change) => {
                self.pods_confirmed_at = self.pods_confirmed_at.or(self.started);
                self.pods_changed |= !self.pods.apply(change).is_empty();
            }
            Event::PodsListed(time, uids) => {
                let known = BTreeSet::from_iter(self.pods.iter().map(|(_, pod)| &pod.uid));
                if uids.iter().all(|uid| known.contains(uid)) {
                    (self.pods_confirmed_at, self.pods_changed) = (Some(time), true);
                }
            }
            Event::AllUpgraded => self.has_old_daemons = false,
        }
    }

    /// `text` is `None` if the Roster is gone, or a piece of it.
    fn read_roster(&mut self, name: String, text: Option<&str>) {
        // If one of the cluster's is gone or cannot be read, its last version stands.
        if name == CLUSTER_ROSTER {
            let read = text.and_then(|text| serde_json::from_str(text).ok());
            self.cluster_addresses = read.or(self.cluster_addresses.take());
        } else if name == TRANSIT_ROSTER {
            let read = text.and_then(|text| serde_json::from_str(text).ok());
            (self.transit, self.transit_changed) = (read.or(self.transit.take()), true);
        } else if name == BRIDGED_PODS_ROSTER {
            let read = text.and_then(|text| serde_json::from_str(text).ok());
            (self.bridged_pods, self.transit_changed) = (read.or(self.bridged_pods.take()), true);
        } else if GroupRoster::is_name(&name) {
            self.stale.extend(self.groups.read(name, text));
        } else {
            let old = match text.and_then(|text| serde_json::from_str::<RosterContent>(text).ok()) {
                Some(roster) => self.members.insert(name.clone(), roster.pods),
                None => self.members.remove(&name),
            };
            if old.is_none() {
                // Such a policy may be waiting for it.
                self.stale.extend(self.policies_that(|state| state.lists.has_within_tenant));
            }
            self.stale.insert(Subject::Tenant(name));
        }
    }

    fn read(&mut self, subject: &Subject, text: Option<&str>) -> anyhow::Result<()> {
        self.transit_changed |= matches!(subject, Subject::Cluster | Subject::Bridge(_));
        // Rules inside pods wait for the cluster's first Plan.
        self.pods_changed |= *subject == Subject::Cluster && self.cluster.is_none();
        match (subject, text) {
            (Subject::Cluster, Some(text)) => {
                let ClusterContent { cluster, fabric, retired } = serde_json::from_str(text)?;
                (self.cluster, self.fabric, self.retired) = (Some(cluster), fabric.map(Arc::new), retired);
            }
            // The other Plans mean nothing without the cluster's, so its last version stands.
            (Subject::Cluster, None) | (Subject::Feature(_), _) => {}
            (Subject::Bridge(key), text) => {
                let content: Option<BridgeContent> = text.map(serde_json::from_str).transpose()?;
                let old = match content.and_then(|it| Some(BridgeState { peer: it.peer, tunnel: it.tunnel? })) {
                    Some(bridge) => self.bridges.insert(key.clone(), Arc::new(bridge)),
                    None => self.bridges.remove(key),
                };
                let senders = old.iter().chain(self.bridges.get(key)).flat_map(|bridge| &bridge.tunnel.senders);
                self.stale.extend(senders.cloned().map(Subject::Tenant));
            }
            (Subject::Tenant(name), text) => {
                let old = match text.map(serde_json::from_str).transpose()? {
                    Some(content) => self.tenants.insert(name.clone(), Box::new(PlannedTenant::new(content))),
                    None => self.tenants.remove(name),
                };
                let [before, after] = [old.as_ref(), self.tenants.get(name)].map(|it| it.map(|it| it.groups()));
                self.groups.rename(subject, &before.unwrap_or_default(), &after.unwrap_or_default());
                let version = self.plans.version(&subject.to_string()).unwrap_or_default();
                let rivals = self.uid_claims.update(name, old.and_then(|it| it.uid()), self.uid_of(name), version);
                self.stale.extend(rivals.into_iter().map(Subject::Tenant));
            }
            (Subject::Policy(key), text) => {
                let content: Option<PolicyPlan> = text.map(serde_json::from_str).transpose()?;
                let old = match content {
                    Some(content) => self.policies.insert(key.clone(), Arc::new(PolicyState::new(content.policy))),
                    None => self.policies.remove(key),
                };
                let states = [old.as_ref(), self.policies.get(key)];
                let [before, after] = states.map(|state| state.iter().flat_map(|it| it.policy.groups()).collect());
                self.groups.rename(subject, &before, &after);
                let [had, has] = states.map(|state| state.is_some_and(|it| it.lists.has_within_tenant));
                if had != has {
                    let pods = self.pods.iter().map(|(key, _)| &key.namespace);
                    self.stale.extend(self.members.keys().chain(pods).cloned().map(Subject::Tenant));
                }
            }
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
    fn the_version_follows_every_plan_but_the_clusters_and_any_list() {
        let plan = |name: &str, version| (Key::global(name), (version, DocumentSpec::default()));
        let upsert = |(key, piece)| Change::Upsert(key, piece);
        let mut desired = DesiredState::default();
        for (change, version) in [
            (Change::Replace(vec![plan("cluster", 10)]), 10),
            (upsert(plan("cluster", 11)), 10),
            (upsert(plan("tenant.acme", 12)), 12),
            (upsert(plan("cluster", 13)), 12),
            (Change::Replace(vec![plan("cluster", 3)]), 3),
        ] {
            desired.apply(Event::Plan(change));
            assert_eq!(desired.version, version);
        }
    }
}
