//! What the API says that this node should enforce.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::core::{Selector, SelectorExt};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::internal::{
    ClusterContent, HostUser, Plan, PolicyContent, Roster, RosterContent, Subject, TenantContent,
};
use postern_policy::Cluster;
use postern_policy::egress::Allowlist;
use postern_policy::forwarding::Mode;
use postern_runtime::{Cache, Change, NodeView, PodView, version, watch};

use crate::documents::{Documents, Piece};
use crate::world::{LocalPod, PolicyState, TenantState};

pub enum Event {
    Plan(Change<Piece>),
    Roster(Change<Piece>),
    Node(Change<NodeView>),
    Pod(Change<PodView>),
}

pub fn watch_all(client: &Client, node: &str) -> impl Stream<Item = Event> + Unpin + use<> {
    // Small pages bound the memory that a list takes.
    let all = || Config::default().page_size(200);
    let own = |field: &str| all().fields(&format!("{field}={node}"));
    stream::select_all([
        watch(Api::<Plan>::all(client.clone()), all(), |plan| (version(&plan), plan.spec.document))
            .map(Event::Plan)
            .boxed(),
        watch(Api::<Roster>::all(client.clone()), all(), |it| (version(&it), it.spec.document))
            .map(Event::Roster)
            .boxed(),
        watch(Api::<Node>::all(client.clone()), own("metadata.name"), NodeView::from).map(Event::Node).boxed(),
        watch(Api::<Pod>::all(client.clone()), own("spec.nodeName"), PodView::from).map(Event::Pod).boxed(),
    ])
}

#[derive(Default)]
struct PlannedTenant {
    user: Option<HostUser>,
    scopes: Vec<String>,
    egress: Option<Arc<Allowlist>>,
}

#[derive(Default)]
pub struct Intent {
    pub plans: Documents,
    rosters: Documents,
    nodes: Cache<NodeView>,
    pub pods: Cache<PodView>,
    pub cluster: Option<Cluster>,
    tenants: BTreeMap<String, PlannedTenant>,
    policies: BTreeMap<String, Arc<PolicyState>>,
    members: BTreeMap<String, BTreeSet<IpAddr>>,
    /// Plans that cannot be read, with the reason. What an earlier version said still stands.
    pub unreadable: BTreeMap<Subject, String>,
    /// Subjects that have changed since they were last applied.
    pub stale: BTreeSet<Subject>,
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
        self.nodes.iter().next().map(|(_, node)| node.as_ref())
    }

    pub fn subjects(&self) -> impl Iterator<Item = Subject> {
        let tenants = self.tenants.keys().cloned().map(Subject::Tenant);
        tenants.chain(self.policies.keys().cloned().map(Subject::Policy)).chain([Subject::Cluster])
    }

    pub fn any_restriction(&self) -> bool {
        self.policies.values().any(|state| state.policy.mode == Mode::Enforce)
            || self.tenants.values().any(|tenant| tenant.egress.is_some())
    }

    pub fn policy(&self, key: &str) -> Option<Arc<PolicyState>> {
        self.policies.get(key).cloned()
    }

    pub fn has_roster(&self, tenant: &str) -> bool {
        self.members.contains_key(tenant)
    }

    /// `None` for a namespace with neither a Plan nor a pod here.
    pub fn tenant(&self, name: &str, pods: Vec<LocalPod>) -> Option<TenantState> {
        let Some(planned) = self.tenants.get(name) else {
            return (!pods.is_empty()).then(|| TenantState { pods, ..TenantState::default() });
        };
        // A selector that cannot be read selects this node: the user is restricted rather than forgotten.
        let lives_here = |user: &&HostUser| {
            let selector = user.nodes.as_deref().and_then(|nodes| Selector::try_from(nodes.clone()).ok());
            selector.zip(self.node()).is_none_or(|(selector, node)| selector.matches(&node.labels))
        };
        let uid = planned.user.as_ref().filter(lives_here).map(|user| user.uid);
        let mut tenant = TenantState {
            uid,
            scopes: planned.scopes.clone(),
            egress: planned.egress.clone(),
            pods,
            members: BTreeSet::new(),
        };
        if tenant.is_present() && tenant.egress.is_some() {
            let elsewhere = self.members.get(name).into_iter().flatten().copied();
            tenant.members = elsewhere.chain(tenant.pods.iter().map(|pod| pod.address)).collect();
        }
        Some(tenant)
    }

    pub fn apply(&mut self, event: Event) {
        match event {
            Event::Plan(change) => {
                for (name, text) in self.plans.apply(change) {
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
                for node in self.nodes.apply(change) {
                    self.moved = true;
                    if node.old.as_ref().map(|old| &old.labels) != node.new.as_ref().map(|new| &new.labels) {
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
                self.cluster = Some(serde_json::from_str::<ClusterContent>(text)?.cluster)
            }
            // The other Plans mean nothing without it, so its last version stands.
            (Subject::Cluster, None) => {}
            (Subject::Tenant(name), Some(text)) => {
                let TenantContent { user, scopes, egress, retry: _ } = serde_json::from_str(text)?;
                self.tenants.insert(name.clone(), PlannedTenant { user, scopes, egress: egress.map(Arc::new) });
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
