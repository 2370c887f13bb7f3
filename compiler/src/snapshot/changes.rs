//! How a change enters the snapshot, and what it makes stale.

use std::collections::BTreeSet;

use postern_crds::federation::{FederationGrant, NetworkBridge};
use postern_crds::internal::{BRIDGED_PODS_ROSTER, Subject, TRANSIT_ROSTER};
use postern_crds::v1alpha1::{ForwardingPolicy, NodeReportSpec};
use postern_crds::{Tenant, WireGuardPeer};
use postern_policy::rules::Labels;
use postern_runtime::{Change, Key, Transition};

use super::{Caches, ClusterNode, ClusterPod, EndpointsView, Event, ServiceView, Snapshot};
use crate::{Churn, ObjectHeader, ObjectId, Settings, UserObject};

/// What has to be worked out again. It may name too much, and never too little. Whoever does the work takes it out.
#[derive(Debug, Default)]
pub struct Stale {
    pub plans: BTreeSet<Subject>,
    pub all_policies: bool,
    /// One bridge can put another in conflict, so they are compiled together.
    pub all_bridges: bool,
    /// By name, which for a tenant's is its namespace.
    pub rosters: BTreeSet<String>,
    /// What may have changed the Rosters of groups.
    pub churn: Vec<Churn>,
    pub cluster_roster: bool,
    /// Objects whose stored status may no longer be the right one.
    pub statuses: BTreeSet<ObjectId>,
    /// Objects that were seen to be deleted, even if another has their name by now.
    pub deleted: Vec<ObjectId>,
    /// Whether a node, its daemon or its report has changed.
    pub fleet: bool,
}

/// Is called with -1 for each state of a user's object that leaves the snapshot, and with 1 for each that enters it.
type Counter<'a> = &'a mut dyn FnMut(&ObjectHeader, i64);

impl Snapshot {
    /// Takes a change in, and adds to `stale` all that may now compile differently.
    pub fn apply(&mut self, event: Event, settings: &Settings, stale: &mut Stale, count: Counter<'_>) {
        let caches = &mut self.caches;
        match event {
            Event::Tenant(change) => {
                for tenant in new_revisions(caches.tenants.apply(*change), stale, count) {
                    self.tenant_changed(&tenant, stale);
                }
            }
            Event::Rule(change) => {
                for rule in new_revisions(caches.rules.apply(*change), stale, count) {
                    stale.plans.insert(Subject::Tenant(rule.key.namespace));
                }
            }
            Event::Grant(change) => {
                for grant in new_revisions(caches.grants.apply(*change), stale, count) {
                    stale.plans.insert(Subject::Tenant(grant.key.namespace));
                    stale.rosters.insert(BRIDGED_PODS_ROSTER.to_owned());
                }
            }
            Event::Peer(change) => {
                for peer in new_revisions(caches.peers.apply(*change), stale, count) {
                    self.peer_changed(&peer, stale);
                }
            }
            Event::Policy(change) => {
                for policy in new_revisions(caches.policies.apply(*change), stale, count) {
                    self.policy_changed(&policy, stale);
                }
            }
            Event::Bridge(change) => {
                for bridge in new_revisions(caches.bridges.apply(*change), stale, count) {
                    self.bridge_changed(&bridge, stale);
                }
            }
            Event::Pod(change) => {
                for pod in caches.pods.apply(*change) {
                    stale.fleet |= pod.key.namespace == settings.namespace;
                    self.pod_changed(pod, stale);
                }
            }
            Event::Namespace(change) => {
                for namespace in caches.namespaces.apply(*change) {
                    self.namespace_changed(&namespace, stale);
                }
            }
            Event::Node(change) => {
                for node in caches.nodes.apply(*change) {
                    self.node_changed(&node, stale);
                }
            }
            Event::Report(change) => {
                for report in caches.reports.apply(*change) {
                    stale.fleet = true;
                    self.transit_reported(&report, stale);
                    if let Some(report) = &report.new {
                        self.record_handshakes(report, stale);
                    }
                }
            }
            Event::Service(change) => {
                for service in caches.services.apply(*change) {
                    self.service_changed(&service, settings, stale);
                }
            }
            Event::Endpoints(change) => {
                for slice in caches.endpoints.apply(*change) {
                    let is_dns =
                        |it: &EndpointsView| self.dns_services.contains(&Key::new(&slice.key.namespace, &it.service));
                    stale.cluster_roster |= slice.states().any(is_dns);
                    let services = slice.states().map(|it| Key::new(&slice.key.namespace, &it.service));
                    stale.churn.extend(services.map(Churn::Service));
                }
            }
            Event::ServiceRange(change) => {
                if !caches.service_ranges.apply(*change).is_empty() {
                    stale.plans.insert(Subject::Cluster);
                    stale.all_policies = true;
                }
            }
        }
    }

    /// Sets the objects of one kind, for a caller that builds a snapshot once and compiles all of it.
    pub fn insert_all<T>(&mut self, objects: Vec<(Key, T)>, settings: &Settings)
    where
        Event: From<Change<T>>,
    {
        self.apply(Change::Replace(objects).into(), settings, &mut Stale::default(), &mut |_, _| {});
    }

    fn policy_changed(&mut self, policy: &Transition<UserObject<ForwardingPolicy>>, stale: &mut Stale) {
        let name = &policy.key.name;
        self.name_subject(Subject::policy(name), policy, stale);
        let new = policy.new.iter().find(|it| it.object.spec.has_within_tenant()).map(|it| it.object.closed());
        let old = self.within_tenant_policies.remove(name);
        if old != new {
            let namespaces = self.caches.namespaces.iter().map(|(key, _)| key);
            let all = namespaces.chain(self.caches.tenants.iter().map(|(key, _)| key)).map(|key| &key.name);
            let concerned = all.filter(|name| old.iter().chain(&new).any(|it| self.applies_within(it, name)));
            stale.rosters.extend(concerned.cloned());
        }
        self.within_tenant_policies.extend(new.map(|policy| (name.clone(), policy)));
    }

    /// Its labels decide which groups its pods are in, and which policies apply to it.
    fn namespace_changed(&mut self, namespace: &Transition<Labels>, stale: &mut Stale) {
        let name = &namespace.key.name;
        stale.churn.extend(namespace.states().cloned().map(Churn::Namespace));
        stale.all_policies |= self.unfiltered_pod_in(name).is_some();
        stale.cluster_roster |= self.external_services.iter().any(|service| service.namespace == *name);
        if !self.within_tenant_policies.is_empty() {
            stale.rosters.insert(name.clone());
        }
    }

    fn bridge_changed(&mut self, bridge: &Transition<UserObject<NetworkBridge>>, stale: &mut Stale) {
        self.name_subject(Subject::bridge(&bridge.key.name), bridge, stale);
        stale.all_bridges = true;
        stale.rosters.insert(BRIDGED_PODS_ROSTER.to_owned());
        let tunnels = Vec::from_iter(bridge.states().filter_map(|it| it.object.spec.tunnel.as_ref()));
        stale.rosters.extend(tunnels.iter().flat_map(|tunnel| tunnel.senders.iter().cloned()));
        // A tunnel has come or gone, and the cluster's Plan lists more nodes while there is any.
        if tunnels.len() == 1 {
            stale.plans.insert(Subject::Cluster);
        }
    }

    fn name_subject<T>(&mut self, subject: Subject, object: &Transition<T>, stale: &mut Stale) {
        match object.new {
            Some(_) => self.names.insert(subject.clone(), object.key.name.clone()),
            None => self.names.remove(&subject),
        };
        stale.plans.insert(subject);
    }

    fn tenants_with_key(&self, key: &str) -> Vec<Subject> {
        let peers = self.peer_keys.range((key.to_owned(), Key::global(""))..).take_while(|(found, _)| found == key);
        peers.map(|(_, peer)| Subject::Tenant(peer.namespace.clone())).collect()
    }

    fn peer_changed(&mut self, peer: &Transition<UserObject<WireGuardPeer>>, stale: &mut Stale) {
        let key = |entry: &UserObject<WireGuardPeer>| entry.object.spec.public_key.0.clone();
        if let Some(old) = &peer.old {
            stale.plans.extend(self.tenants_with_key(&key(old)));
            self.peer_keys.remove(&(key(old), peer.key.clone()));
            self.handshakes.remove(&key(old));
        }
        self.peer_keys.extend(peer.new.iter().map(|new| (key(new), peer.key.clone())));
        stale.plans.insert(Subject::Tenant(peer.key.namespace.clone()));
    }

    fn transit_reported(&mut self, report: &Transition<NodeReportSpec>, stale: &mut Stale) {
        let [old, new] = [&report.old, &report.new].map(|state| state.as_ref().and_then(|it| it.transit.as_ref()));
        let [old_state, new_state] = [&report.old, &report.new]
            .map(|it| it.as_ref().map(|it| (&it.boot_id, it.is_unprobed(), it.unanswered_paths())));
        // Another gateway may have to take the bridges over.
        stale.all_bridges |= old_state != new_state;
        if old != new || old_state != new_state {
            stale.rosters.insert(TRANSIT_ROSTER.to_owned());
        }
        let [old, new] = [old, new].map(|state| state.map(|it| &it.public_key));
        if old == new {
            return;
        }
        if let Some(claimants) = old.and_then(|key| self.key_claims.get_mut(key)) {
            claimants.retain(|node| *node != report.key.name);
        }
        self.key_claims.retain(|_, claimants| !claimants.is_empty());
        if let Some(key) = new {
            self.key_claims.entry(key.clone()).or_default().push(report.key.name.clone());
        }
    }

    fn record_handshakes(&mut self, report: &NodeReportSpec, stale: &mut Stale) {
        for handshake in &report.handshakes {
            if self.handshakes.get(&handshake.public_key) < Some(&handshake.time.0) {
                self.handshakes.insert(handshake.public_key.clone(), handshake.time.0);
                let tenants = self.tenants_with_key(&handshake.public_key);
                stale.all_bridges |= tenants.is_empty();
                stale.plans.extend(tenants);
            }
        }
    }

    fn service_changed(&mut self, changed: &Transition<ServiceView>, settings: &Settings, stale: &mut Stale) {
        let (service, new) = (&changed.key, changed.new.as_deref());
        stale.churn.push(Churn::Service(service.clone()));
        for (listed, belongs) in [
            (&mut self.dns_services, new.is_some_and(|view| view.is_resolver(service, settings))),
            (&mut self.external_services, new.is_some_and(ServiceView::is_external)),
        ] {
            stale.cluster_roster |= listed.remove(service) || belongs;
            if belongs {
                listed.insert(service.clone());
            }
        }
        let Caches { peers, grants, bridges, .. } = &self.caches;
        if changed.states().any(|view| view.is_cluster_dns(service, settings)) {
            stale.plans.insert(Subject::Cluster);
        }
        let has_peers = peers.in_namespace(&service.namespace).next().is_some();
        let is_granted = || grants.in_namespace(&service.namespace).any(|(_, grant)| names(&grant.object, service));
        if (has_peers && changed.states().any(|view| view.exposed)) || is_granted() {
            stale.plans.insert(Subject::Tenant(service.namespace.clone()));
        }
        for (key, bridge) in bridges.iter() {
            let mut ingress = bridge.object.spec.tunnel.iter().flat_map(|tunnel| &tunnel.ingress);
            if ingress.any(|it| (&it.namespace, &it.service) == (&service.namespace, &service.name)) {
                stale.plans.insert(Subject::bridge(&key.name));
            }
        }
    }

    fn tenant_changed(&mut self, tenant: &Transition<UserObject<Tenant>>, stale: &mut Stale) {
        let name = &tenant.key.name;
        let uid_of = |state: Option<&UserObject<Tenant>>| state?.object.spec.uid().ok()?;
        if let Some(uid) = uid_of(tenant.old.as_deref()) {
            let claimants = self.uid_claims.entry(uid).or_default();
            claimants.remove(name);
            stale.plans.extend(claimants.iter().cloned().map(Subject::Tenant));
        }
        if let Some(uid) = uid_of(tenant.new.as_deref()) {
            let claimants = self.uid_claims.entry(uid).or_default();
            claimants.insert(name.clone());
            stale.plans.extend(claimants.iter().cloned().map(Subject::Tenant));
        }
        stale.plans.insert(Subject::Tenant(name.clone()));
        // Its scopes decide which policies apply to its unfiltered pods.
        stale.all_policies |= self.unfiltered_pods.keys().any(|pod| pod.namespace == *name);
        self.count_scopes(tenant, stale);
    }

    /// A policy warns of a principal that looks misspelt, unless it is some Tenant's scope.
    fn count_scopes(&mut self, tenant: &Transition<UserObject<Tenant>>, stale: &mut Stale) {
        let [old, new] = [&tenant.old, &tenant.new].map(|state| state.iter().flat_map(|it| it.object.spec.scopes()));
        let mut first_or_last = BTreeSet::new();
        for scope in new {
            let count = self.scopes.entry(scope.clone()).or_default();
            *count += 1;
            if *count == 1 {
                first_or_last.insert(scope);
            }
        }
        for scope in old {
            let Some(count) = self.scopes.get_mut(&scope) else { continue };
            *count -= 1;
            if *count == 0 {
                self.scopes.remove(&scope);
                first_or_last.insert(scope);
            }
        }
        // A scope that is one Tenant's alone must not make every policy compile again, so only those that name it do.
        if first_or_last.is_empty() {
            return;
        }
        for (key, policy) in self.caches.policies.iter() {
            if policy.object.spec.principals().any(|principal| first_or_last.contains(principal)) {
                stale.plans.insert(Subject::policy(&key.name));
            }
        }
    }

    fn node_changed(&mut self, node: &Transition<ClusterNode>, stale: &mut Stale) {
        stale.plans.insert(Subject::Cluster);
        stale.fleet = true;
        stale.all_bridges = true;
        stale.cluster_roster = true;
        let [old, new] = [&node.old, &node.new].map(|state| state.as_ref().and_then(|it| it.left_out.as_ref()));
        if old == new {
            return;
        }
        let pods = self.caches.pods.iter().filter(|(_, pod)| pod.node.as_ref() == Some(&node.key.name));
        for pod in Vec::from_iter(pods.map(|(key, _)| key.clone())) {
            self.update_unfiltered(&pod, stale);
        }
    }

    fn pod_changed(&mut self, pod: Transition<ClusterPod>, stale: &mut Stale) {
        self.update_unfiltered(&pod.key, stale);
        let [old, new] = [&pod.old, &pod.new].map(|state| state.as_ref().map_or(&[][..], |pod| &pod.addresses));
        let (addresses_moved, namespace) = (old != new, pod.key.namespace.clone());
        if addresses_moved || pod.old.as_ref().map(|it| &it.labels) != pod.new.as_ref().map(|it| &it.labels) {
            for state in pod.states().filter(|state| !state.addresses.is_empty()) {
                stale.churn.push(Churn::Pod { namespace: namespace.clone(), labels: state.labels.clone() });
            }
        }
        // The last pod to go ends the restriction of a namespace that is being deleted.
        if self.caches.pods.in_namespace(&namespace).next().is_none() {
            stale.plans.insert(Subject::Tenant(namespace.clone()));
        }
        if addresses_moved {
            if self.may_be_bridged(&namespace) {
                stale.rosters.insert(BRIDGED_PODS_ROSTER.to_owned());
            }
            stale.rosters.insert(namespace);
        }
    }

    fn update_unfiltered(&mut self, pod: &Key, stale: &mut Stale) {
        let cause = self.why_unfiltered(pod);
        if self.unfiltered_pods.get(pod) == cause.as_ref() {
            return;
        }
        match cause {
            Some(message) => self.unfiltered_pods.insert(pod.clone(), message),
            None => self.unfiltered_pods.remove(pod),
        };
        stale.all_policies = true;
        stale.plans.insert(Subject::Tenant(pod.namespace.clone()));
    }

    fn why_unfiltered(&self, key: &Key) -> Option<String> {
        let pod = self.caches.pods.get(key).filter(|pod| !pod.finished)?;
        if pod.host_network || pod.privileged {
            let how = if pod.host_network { "uses hostNetwork" } else { "is privileged" };
            let remedy = format!("remove it, and enforce Pod Security baseline in {}", key.namespace);
            return Some(format!("pod {key} {how}, so its traffic cannot be filtered: {remedy}"));
        }
        let node = pod.node.as_ref()?;
        let why = self.caches.nodes.named(node)?.left_out.as_ref()?;
        Some(format!("pod {key} is on node {node}, which has no daemon because {why}: move the pod to another node"))
    }
}

/// Marks these objects' statuses as stale, and returns those of which more than the status has changed.
fn new_revisions<K>(
    changed: Vec<Transition<UserObject<K>>>,
    stale: &mut Stale,
    count: Counter<'_>,
) -> Vec<Transition<UserObject<K>>> {
    let mut revised = Vec::new();
    for transition in changed {
        let [old, new] = [&transition.old, &transition.new].map(|state| state.as_ref().map(|object| &object.header));
        if let Some(old) = old {
            count(old, -1);
            stale.statuses.insert(old.id.clone());
            if new.is_none_or(|new| new.revision.uid != old.revision.uid) {
                stale.deleted.push(old.id.clone());
            }
        }
        if let Some(new) = new {
            count(new, 1);
            stale.statuses.insert(new.id.clone());
        }
        if old.map(|old| &old.revision) != new.map(|new| &new.revision) {
            revised.push(transition);
        }
    }
    revised
}

fn names(grant: &FederationGrant, service: &Key) -> bool {
    grant.spec.resource_id.as_ref() == Some(&service.name)
}
