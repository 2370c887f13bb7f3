//! All that the operator reads, and what each change of it makes stale.

mod caches;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::Timestamp;
use postern_crds::federation::FederationGrant;
use postern_crds::internal::{NodeReportSpec, Subject};
use postern_crds::{Tenant, WireGuardPeer};
use postern_runtime::{Key, PodView, Transition};

pub use self::caches::{Caches, ClusterNode, EndpointsView, Event, ServiceView, watch_all};
use crate::metrics::Metrics;
use crate::objects::{ObjectId, UserObject};
use crate::settings::Settings;

/// What has to be worked out again.
#[derive(Debug, Default)]
pub struct Stale {
    pub plans: BTreeSet<Subject>,
    /// Plans that will most likely come out the same. They are compiled a few at a time, and hold up no other.
    pub doubtful_plans: BTreeSet<Subject>,
    /// By namespace.
    pub rosters: BTreeSet<String>,
    pub cluster_roster: bool,
    pub statuses: BTreeSet<ObjectId>,
    /// Objects that were seen to be deleted, even if another has their name by now.
    pub deleted: Vec<ObjectId>,
    pub all_policies: bool,
    /// One bridge can put another in conflict, so they are compiled together.
    pub all_bridges: bool,
    pub fleet: bool,
}

#[derive(Debug, Default)]
pub struct Inputs {
    pub caches: Caches,
    /// The Tenants that ask for each UID.
    pub claims: BTreeMap<u32, BTreeSet<String>>,
    /// How many Tenants have each scope.
    pub scopes: BTreeMap<String, usize>,
    /// The Services that have a resolver's address.
    pub dns_services: BTreeSet<Key>,
    /// The Services that have a load balancer or `externalIPs`.
    pub external_services: BTreeSet<Key>,
    /// Each peer, after its key.
    peer_keys: BTreeSet<(String, Key)>,
    /// Unfinished pods that no filter stops, each with the cause and the remedy.
    pub escaping_pods: BTreeMap<Key, String>,
    /// The name of the policy or bridge behind each subject.
    pub names: BTreeMap<Subject, String>,
    /// The latest that a gateway has reported, by key.
    pub handshakes: BTreeMap<String, Timestamp>,
}

impl Inputs {
    /// The tenants whose Plan depends on nodes, keys or the cluster's ranges.
    pub fn tenants_on_the_fabric(&self) -> impl Iterator<Item = Subject> {
        let with_services = self.caches.tenants.iter().filter(|(_, tenant)| !tenant.object.spec.services.is_empty());
        let with_peers = self.caches.peers.iter().map(|(key, _)| &key.namespace);
        let named = with_services.map(|(key, _)| &key.name).chain(with_peers);
        named.cloned().map(Subject::Tenant).chain(self.grantors())
    }

    pub fn grantors(&self) -> impl Iterator<Item = Subject> {
        self.caches.grants.iter().map(|(key, _)| Subject::Tenant(key.namespace.clone()))
    }

    /// Whether a bridge lets this namespace send into its tunnel.
    pub fn is_sender(&self, namespace: &str) -> bool {
        let mut tunnels = self.caches.bridges.iter().filter_map(|(_, bridge)| bridge.object.spec.tunnel.as_ref());
        tunnels.any(|tunnel| tunnel.senders.iter().any(|sender| sender == namespace))
    }

    pub fn apply(&mut self, event: Event, settings: &Settings, metrics: &Metrics, stale: &mut Stale) {
        let caches = &mut self.caches;
        match event {
            Event::Tenant(change) => {
                requests(caches.tenants.apply(*change), metrics, stale)
                    .iter()
                    .for_each(|it| self.tenant_changed(it, stale));
            }
            Event::Rule(change) => in_tenants(&requests(caches.rules.apply(*change), metrics, stale), stale),
            Event::Grant(change) => in_tenants(&requests(caches.grants.apply(*change), metrics, stale), stale),
            Event::Peer(change) => {
                requests(caches.peers.apply(*change), metrics, stale)
                    .iter()
                    .for_each(|it| self.peer_changed(it, stale));
            }
            Event::Policy(change) => {
                for policy in requests(caches.policies.apply(*change), metrics, stale) {
                    self.name_subject(Subject::policy(&policy.key.name), &policy, stale);
                }
            }
            Event::Bridge(change) => {
                for bridge in requests(caches.bridges.apply(*change), metrics, stale) {
                    self.name_subject(Subject::bridge(&bridge.key.name), &bridge, stale);
                    let tunnels = bridge.states().filter_map(|it| it.object.spec.tunnel.as_ref());
                    stale.rosters.extend(tunnels.flat_map(|tunnel| tunnel.senders.iter().cloned()));
                    if bridge.states().filter(|it| it.object.spec.tunnel.is_some()).count() == 1 {
                        stale.plans.insert(Subject::Cluster);
                    }
                    stale.all_bridges = true;
                }
            }
            Event::Pod(change) => {
                for pod in caches.pods.apply(*change) {
                    stale.fleet |= pod.key.namespace == settings.namespace;
                    self.pod_changed(pod, stale);
                }
            }
            Event::Node(change) => {
                for node in caches.nodes.apply(*change) {
                    stale.plans.insert(Subject::Cluster);
                    (stale.fleet, stale.all_bridges, stale.cluster_roster) = (true, true, true);
                    self.node_changed(&node, stale);
                }
            }
            Event::Report(change) => {
                for report in caches.reports.apply(*change) {
                    stale.fleet = true;
                    report.new.iter().for_each(|report| self.note_handshakes(report, stale));
                }
            }
            Event::Service(change) => {
                caches
                    .services
                    .apply(*change)
                    .iter()
                    .for_each(|service| self.service_changed(service, settings, stale));
            }
            Event::Endpoints(change) => {
                for slice in caches.endpoints.apply(*change) {
                    let is_dns =
                        |it: &EndpointsView| self.dns_services.contains(&Key::new(&slice.key.namespace, &it.service));
                    stale.cluster_roster |= slice.states().any(is_dns);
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

    fn note_handshakes(&mut self, report: &NodeReportSpec, stale: &mut Stale) {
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
        for (state, claims) in [(&tenant.old, false), (&tenant.new, true)] {
            let Some(uid) = state.as_ref().and_then(|entry| entry.object.spec.uid().ok().flatten()) else { continue };
            let rivals = self.claims.entry(uid).or_default();
            if claims {
                rivals.insert(name.clone());
            } else {
                rivals.remove(name);
            }
            stale.plans.extend(rivals.iter().cloned().map(Subject::Tenant));
        }
        stale.plans.insert(Subject::Tenant(name.clone()));
        // Its scopes decide which policies its escaping pods defeat.
        stale.all_policies |= self.escaping_pods.keys().any(|pod| pod.namespace == *name);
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
        let [old, new] = [&node.old, &node.new].map(|state| state.as_ref().and_then(|it| it.left_out.as_ref()));
        if old == new {
            return;
        }
        let pods = self.caches.pods.iter().filter(|(_, pod)| pod.node.as_ref() == Some(&node.key.name));
        for pod in Vec::from_iter(pods.map(|(key, _)| key.clone())) {
            self.update_escape(&pod, stale);
        }
    }

    fn pod_changed(&mut self, pod: Transition<PodView>, stale: &mut Stale) {
        self.update_escape(&pod.key, stale);
        let [old, new] = [&pod.old, &pod.new].map(|state| state.as_ref().map_or(&[][..], |pod| &pod.addresses));
        let (addresses_moved, namespace) = (old != new, pod.key.namespace);
        // The last pod to go ends the restriction of a namespace that is being deleted.
        if self.caches.pods.in_namespace(&namespace).next().is_none() {
            stale.plans.insert(Subject::Tenant(namespace.clone()));
        }
        if addresses_moved {
            stale.rosters.insert(namespace);
        }
    }

    fn update_escape(&mut self, pod: &Key, stale: &mut Stale) {
        let escape = self.escape_of(pod);
        if self.escaping_pods.get(pod) == escape.as_ref() {
            return;
        }
        match escape {
            Some(message) => self.escaping_pods.insert(pod.clone(), message),
            None => self.escaping_pods.remove(pod),
        };
        stale.all_policies = true;
        stale.plans.insert(Subject::Tenant(pod.namespace.clone()));
    }

    fn escape_of(&self, key: &Key) -> Option<String> {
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

/// Notes that these objects' statuses need a look, and returns those whose request changed as well.
fn requests<K>(
    mut changed: Vec<Transition<UserObject<K>>>,
    metrics: &Metrics,
    stale: &mut Stale,
) -> Vec<Transition<UserObject<K>>> {
    changed.retain(|object| {
        for (state, change) in [(&object.old, -1), (&object.new, 1)] {
            if let Some(UserObject { header, .. }) = state.as_deref() {
                metrics.count_objects(
                    &header.id.kind.resource().kind,
                    header.status.reason().unwrap_or("Unknown"),
                    change,
                );
                stale.statuses.insert(header.id.clone());
            }
        }
        let replaced = |old: &&Arc<UserObject<K>>| {
            object.new.as_ref().is_none_or(|new| new.header.request.uid != old.header.request.uid)
        };
        stale.deleted.extend(object.old.as_ref().filter(replaced).map(|old| old.header.id.clone()));
        object.old.as_ref().map(|old| &old.header.request) != object.new.as_ref().map(|new| &new.header.request)
    });
    changed
}

fn names(grant: &FederationGrant, service: &Key) -> bool {
    grant.spec.resource_id.as_ref() == Some(&service.name)
}

fn in_tenants<T>(changed: &[Transition<T>], stale: &mut Stale) {
    stale.plans.extend(changed.iter().map(|object| Subject::Tenant(object.key.namespace.clone())));
}
