//! The Services and pods that rules name: who is in each group, and which groups a change concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use postern_crds::internal::{GroupRoster, Subject};
use postern_policy::PortList;
use postern_policy::rules::{Group, Labels, Members, Selector, Socket};
use postern_runtime::Key;

use crate::Caches;

/// Whoever writes a Service's EndpointSlices could otherwise make every node hold any number of them.
const MAX_SOCKETS: usize = 20_000;

/// A change that may move an address into a group or out of one.
#[derive(Debug)]
pub enum Churn {
    /// A pod had these labels and an address, before or after a change.
    Pod { namespace: String, labels: Labels },
    /// A namespace had these labels, before or after a change.
    Namespace(Labels),
    /// A Service, or its endpoints.
    Service(Key),
}

pub fn members(group: &Group, caches: &Caches) -> Members {
    match group {
        Group::Service { namespace, name, ports } => {
            Members::of_service(sockets(&Key::new(namespace, name), ports, caches).into_iter().take(MAX_SOCKETS))
        }
        Group::Pods { namespaces, pods } => {
            let all = selected(namespaces, caches).into_iter().flat_map(|name| caches.pods.in_namespace(name));
            let own = all.filter(|(_, pod)| pods.matches(&pod.labels));
            Members::of_pods(own.flat_map(|(_, pod)| pod.addresses.iter().copied()))
        }
        _ => Members::default(),
    }
}

fn selected<'a>(selector: &'a Selector, caches: &'a Caches) -> Vec<&'a str> {
    let mut names: Vec<&str> = match selector.namespace_names() {
        Some(names) => names.iter().map(String::as_str).collect(),
        None => caches.namespaces.iter().map(|(key, _)| key.name.as_str()).collect(),
    };
    names.retain(|name| caches.namespaces.named(name).is_some_and(|labels| selector.matches(labels)));
    names
}

/// The Service's own addresses come first. Endpoints count before they are ready and while they drain, so a rolling update
/// refuses nothing. `externalIPs` are left out: the Service's author chooses them, and they lead to the endpoints anyway.
fn sockets(key: &Key, wanted: &PortList, caches: &Caches) -> Vec<Socket> {
    let Some(service) = caches.services.get(key) else { return Vec::new() };
    let ports = service.named_ports.iter().filter(|&&(_, protocol, port)| wanted.matches(Some(protocol), Some(port)));
    let ports = Vec::from_iter(ports);
    let mut sockets = Vec::new();
    for address in BTreeSet::from_iter(service.cluster_ips().chain(service.ingress_ips.iter().copied())) {
        sockets.extend(ports.iter().map(|&&(_, protocol, port)| (address, protocol, port)));
    }
    for (_, slice) in caches.endpoints.in_namespace(&key.namespace).filter(|(_, slice)| slice.service == key.name) {
        let behind = slice.ports.iter().filter(|(name, ..)| ports.iter().any(|(own, ..)| own == name));
        for &(_, protocol, port) in behind {
            if sockets.len() < MAX_SOCKETS {
                sockets.extend(slice.addresses.iter().map(|&address| (address, protocol, port)));
            }
        }
    }
    sockets
}

/// The groups that Plans name, by the names of their Rosters.
#[derive(Debug, Default)]
pub struct GroupIndex {
    groups: BTreeMap<String, (Group, BTreeSet<Subject>)>,
    by_subject: BTreeMap<Subject, BTreeSet<String>>,
}

impl GroupIndex {
    /// Notes the groups in a subject's Plan. Returns the Rosters that are newly needed, or no longer.
    pub fn set<'a>(&mut self, subject: &Subject, groups: impl IntoIterator<Item = &'a Group>) -> Vec<String> {
        let named = BTreeMap::from_iter(groups.into_iter().map(|group| (GroupRoster::name_of(group), group)));
        let mut changed = Vec::new();
        for name in self.by_subject.remove(subject).into_iter().flatten().filter(|name| !named.contains_key(name)) {
            let Some((_, subjects)) = self.groups.get_mut(&name) else { continue };
            subjects.remove(subject);
            if subjects.is_empty() {
                self.groups.remove(&name);
                changed.push(name);
            }
        }
        for (name, group) in named {
            self.by_subject.entry(subject.clone()).or_default().insert(name.clone());
            let (_, subjects) = self.groups.entry(name).or_insert_with_key(|name| {
                changed.push(name.clone());
                (group.clone(), BTreeSet::new())
            });
            subjects.insert(subject.clone());
        }
        changed
    }

    pub fn has(&self, name: &str) -> bool {
        self.groups.contains_key(name)
    }

    /// `None` if no Plan names the group.
    pub fn roster(&self, name: &str, caches: &Caches) -> Option<GroupRoster> {
        let (group, _) = self.groups.get(name)?;
        Some(GroupRoster { group: group.clone(), members: Arc::new(members(group, caches)) })
    }

    pub fn subjects(&self, name: &str) -> impl Iterator<Item = Subject> {
        self.groups.get(name).into_iter().flat_map(|(_, subjects)| subjects.iter().cloned())
    }

    /// The Rosters that may have changed.
    pub fn concerned(&self, churn: &[Churn], caches: &Caches) -> Vec<String> {
        let concerns = |group: &Group, change: &Churn| match (group, change) {
            (Group::Service { namespace, name, .. }, Churn::Service(key)) => {
                key.name == *name && key.namespace == *namespace
            }
            (Group::Pods { namespaces, .. }, Churn::Namespace(labels)) => namespaces.matches(labels),
            (Group::Pods { namespaces, pods }, Churn::Pod { namespace, labels }) => {
                pods.matches(labels) && caches.namespaces.named(namespace).is_some_and(|own| namespaces.matches(own))
            }
            _ => false,
        };
        let groups = self.groups.iter().filter(|(_, (group, _))| churn.iter().any(|change| concerns(group, change)));
        groups.map(|(name, _)| name.clone()).collect()
    }
}
