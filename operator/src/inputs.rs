//! All that the operator reads, and what each change of it makes stale.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::{Node, Pod, Service};
use k8s_openapi::api::networking::v1::ServiceCIDR;
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use postern_crds::internal::{NodeReport, NodeReportSpec, Subject};
use postern_crds::{ForwardingPolicy, Tenant, TenantEgressRule};
use postern_policy::Cidr;
use postern_runtime::{Cache, Change, Key, NodeView, PodView, Transition, watch};

use crate::metrics::Metrics;
use crate::objects::{Header, Kind, ObjectId, UserObject};
use crate::settings::Settings;

/// Declares each watched kind once: its cache, its event and its watch.
macro_rules! watched {
    ($($field:ident, $variant:ident: $kind:ty => $view:ty, $keep:expr;)+) => {
        #[derive(Debug, Default)]
        pub struct Caches {
            $(pub $field: Cache<$view>,)+
        }

        impl Caches {
            pub fn are_synced(&self) -> bool {
                $(self.$field.is_synced())&&+
            }
        }

        pub enum Event {
            $($variant(Box<Change<$view>>),)+
        }

        pub fn watch_all(client: &Client) -> impl Stream<Item = Event> + Unpin + use<> {
            let watches: Vec<BoxStream<'static, Event>> = vec![$(
                watch(Api::<$kind>::all(client.clone()), Config::default(), $keep)
                    .map(|change| Event::$variant(Box::new(change)))
                    .boxed(),
            )+];
            stream::select_all(watches)
        }
    };
}

watched! {
    tenants, Tenant: Tenant => UserObject<Tenant>, |object| UserObject::new(Kind::Tenant, object);
    rules, Rule: TenantEgressRule => UserObject<TenantEgressRule>, |object| UserObject::new(Kind::EgressRule, object);
    policies, Policy: ForwardingPolicy => UserObject<ForwardingPolicy>, |o| UserObject::new(Kind::ForwardingPolicy, o);
    pods, Pod: Pod => PodView, PodView::from;
    nodes, Node: Node => NodeView, NodeView::from;
    reports, Report: NodeReport => NodeReportSpec, |report| report.spec;
    services, Service: Service => Vec<IpAddr>, cluster_ips;
    service_ranges, ServiceRange: ServiceCIDR => Vec<Cidr>, service_ranges;
}

fn cluster_ips(service: Service) -> Vec<IpAddr> {
    service.spec.and_then(|spec| spec.cluster_ips).iter().flatten().filter_map(|text| text.parse().ok()).collect()
}

fn service_ranges(range: ServiceCIDR) -> Vec<Cidr> {
    range.spec.and_then(|spec| spec.cidrs).iter().flatten().filter_map(|text| text.parse().ok()).collect()
}

/// What has to be worked out again.
#[derive(Debug, Default)]
pub struct Stale {
    pub plans: BTreeSet<Subject>,
    /// By namespace.
    pub rosters: BTreeSet<String>,
    pub statuses: BTreeSet<ObjectId>,
    pub all_policies: bool,
    pub fleet: bool,
}

#[derive(Debug, Default)]
pub struct Inputs {
    pub caches: Caches,
    /// The Tenants that ask for each UID.
    pub claims: BTreeMap<u32, BTreeSet<String>>,
    /// Unfinished pods that can get around the node's filter.
    pub escaping_pods: BTreeSet<Key>,
    /// The name of the policy behind each subject.
    pub policy_names: BTreeMap<Subject, String>,
}

impl Inputs {
    pub fn header(&self, id: &ObjectId) -> Option<&Header> {
        match id.kind {
            Kind::Tenant => self.caches.tenants.get(&id.key).map(|entry| &entry.header),
            Kind::EgressRule => self.caches.rules.get(&id.key).map(|entry| &entry.header),
            Kind::ForwardingPolicy => self.caches.policies.get(&id.key).map(|entry| &entry.header),
        }
    }

    pub fn apply(&mut self, event: Event, settings: &Settings, metrics: &Metrics, stale: &mut Stale) {
        match event {
            Event::Tenant(change) => {
                for tenant in requests(self.caches.tenants.apply(*change), metrics, stale) {
                    self.tenant_changed(&tenant, stale);
                }
            }
            Event::Rule(change) => {
                let rules = requests(self.caches.rules.apply(*change), metrics, stale);
                stale.plans.extend(rules.into_iter().map(|rule| Subject::Tenant(rule.key.namespace)));
            }
            Event::Policy(change) => {
                for policy in requests(self.caches.policies.apply(*change), metrics, stale) {
                    let subject = Subject::policy(&policy.key.name);
                    match policy.new {
                        Some(_) => self.policy_names.insert(subject.clone(), policy.key.name),
                        None => self.policy_names.remove(&subject),
                    };
                    stale.plans.insert(subject);
                }
            }
            Event::Pod(change) => {
                for pod in self.caches.pods.apply(*change) {
                    stale.fleet |= pod.key.namespace == settings.namespace;
                    self.pod_changed(pod, stale);
                }
            }
            Event::Node(change) => stale.fleet |= !self.caches.nodes.apply(*change).is_empty(),
            Event::Report(change) => stale.fleet |= !self.caches.reports.apply(*change).is_empty(),
            Event::Service(change) => {
                if self.caches.services.apply(*change).iter().any(|service| service.key == settings.dns_service) {
                    stale.plans.insert(Subject::Cluster);
                }
            }
            Event::ServiceRange(change) => {
                if !self.caches.service_ranges.apply(*change).is_empty() {
                    stale.plans.insert(Subject::Cluster);
                    stale.all_policies = true;
                }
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
        stale.all_policies |= self.escaping_pods.iter().any(|pod| pod.namespace == *name);
    }

    fn pod_changed(&mut self, pod: Transition<PodView>, stale: &mut Stale) {
        let namespace = pod.key.namespace.clone();
        let escapes = pod.new.as_ref().is_some_and(|pod| !pod.finished && (pod.host_network || pod.privileged));
        let escape_changed =
            if escapes { self.escaping_pods.insert(pod.key) } else { self.escaping_pods.remove(&pod.key) };
        stale.all_policies |= escape_changed;
        // The last pod to go ends the restriction of a namespace that is being deleted.
        if escape_changed || self.caches.pods.in_namespace(&namespace).next().is_none() {
            stale.plans.insert(Subject::Tenant(namespace.clone()));
        }
        stale.rosters.insert(namespace);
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
        object.old.as_ref().map(|old| &old.header.request) != object.new.as_ref().map(|new| &new.header.request)
    });
    changed
}
