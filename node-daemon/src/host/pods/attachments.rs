//! Which pod lives in each sandbox.
//!
//! The CNI cache says so for certain. Without it the API says which address a pod has, and the kernel where that address
//! is now, and after a pod has died the two can speak of different pods. So a pod keeps its sandbox for as long as that
//! exists, also across restarts of the daemon, and the API gives it another only once its containers have started anew.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use postern_runtime::{Cache, Key};
use serde::{Deserialize, Serialize};

use super::cni_result::CniResult;
use super::sandbox::{NodeLinks, Sandbox, Sandboxes};
use crate::desired::{ApiPod, DesiredState};
use crate::network::links::Links;
use crate::rules::applied::PodMetadata;
use crate::state_file;

#[derive(Clone, Debug, PartialEq)]
pub struct Pod {
    pub key: Key,
    pub uid: String,
    /// `None` until the API has shown the pod.
    pub service_account: Option<String>,
    /// The same. It is not saved, so after a restart the API has to show the pod again.
    pub metadata: Option<Arc<PodMetadata>>,
    /// The addresses that the CNI or the API has for it, each with the node's end of its link.
    pub assigned: BTreeMap<IpAddr, u32>,
    running_since: Option<Timestamp>,
}

impl Pod {
    pub fn new(key: Key, uid: &str) -> Self {
        Self {
            key,
            uid: uid.to_owned(),
            service_account: None,
            metadata: None,
            assigned: BTreeMap::new(),
            running_since: None,
        }
    }

    /// A static pod's UID is a hash without dashes, and its mirror in the API has another.
    pub fn in_api<'a>(&self, pods: &'a Cache<ApiPod>) -> Option<&'a ApiPod> {
        let pod = pods.get(&self.key)?;
        (pod.uid == self.uid || !self.uid.contains('-')).then_some(pod)
    }

    /// What the API showed last stands when it no longer lists the pod.
    pub fn follow_api(&mut self, pods: &Cache<ApiPod>) {
        if let Some(listed) = self.in_api(pods) {
            self.service_account = Some(listed.service_account.clone());
            self.metadata = Some(Arc::clone(&listed.metadata));
            self.running_since = self.running_since.max(listed.running_since);
        }
    }

    /// Whether the API has yet to tell something that its rules depend on, as a pod of `namespace`.
    pub fn awaits_api(&self, desired: &DesiredState, namespace: &str) -> bool {
        (self.service_account.is_none() && desired.names_service_accounts_of(namespace))
            || (self.metadata.is_none() && desired.selects_pods_of(namespace))
            || desired.awaits_namespace(namespace)
    }
}

/// A line of the file has an address and one of these. Release 0.2.0 wrote the same.
#[derive(PartialEq, Serialize, Deserialize)]
struct SavedAddress {
    namespace: String,
    name: String,
    pod_uid: String,
    /// Empty if it is not known.
    service_account: String,
    running_since: Option<Timestamp>,
    link: u32,
    /// Whether `link` is the pod's bridge and not its own link, which only release 0.2.0 wrote.
    bridged: bool,
}

/// What a refresh goes by.
pub struct Sources<'a> {
    pub node: &'a NodeLinks,
    pub sandboxes: &'a Sandboxes,
    /// The newest first.
    pub results: Vec<&'a CniResult>,
    pub api: &'a Cache<ApiPod>,
}

pub struct Attachments {
    file: PathBuf,
    saved: Option<Vec<(IpAddr, SavedAddress)>>,
    /// By sandbox.
    pods: BTreeMap<u32, Pod>,
    /// Pods whose sandbox has gone and that the API still lists, by UID. Containers that started up to then were in it.
    departed: BTreeMap<String, Option<Timestamp>>,
    has_refreshed: bool,
    has_cni_cache: bool,
}

impl Attachments {
    pub fn load(file: PathBuf) -> Self {
        let mut pods: BTreeMap<String, Pod> = BTreeMap::new();
        for (address, saved) in
            state_file::read::<(IpAddr, SavedAddress)>(&file).into_iter().filter(|(_, it)| !it.bridged)
        {
            let key = Key::new(&saved.namespace, &saved.name);
            let pod = pods.entry(format!("{key}/{}", saved.pod_uid)).or_insert_with(|| Pod::new(key, &saved.pod_uid));
            pod.service_account = Some(saved.service_account).filter(|name| !name.is_empty());
            pod.running_since = saved.running_since;
            pod.assigned.insert(address, saved.link);
        }
        let pods = pods.into_values().filter_map(|pod| Some((*pod.assigned.values().min()?, pod))).collect();
        Self { file, saved: None, pods, departed: BTreeMap::new(), has_refreshed: false, has_cni_cache: false }
    }

    pub fn save(&mut self) {
        let lines = self.pods.values().flat_map(|pod| {
            pod.assigned.iter().map(|(&address, &link)| {
                let saved = SavedAddress {
                    namespace: pod.key.namespace.clone(),
                    name: pod.key.name.clone(),
                    pod_uid: pod.uid.clone(),
                    service_account: pod.service_account.clone().unwrap_or_default(),
                    running_since: pod.running_since,
                    link,
                    bridged: false,
                };
                (address, saved)
            })
        });
        let lines = Vec::from_iter(lines);
        if self.saved.as_ref() != Some(&lines) {
            state_file::write(&self.file, &lines);
            self.saved = Some(lines);
        }
    }

    /// By sandbox.
    pub fn pods(&self) -> &BTreeMap<u32, Pod> {
        &self.pods
    }

    /// Whether the CNI cache has named a pod on this node.
    pub fn has_cni_cache(&self) -> bool {
        self.has_cni_cache
    }

    /// The API's pods that have no sandbox: not yet, no longer, or none that a link of the node leads into.
    pub fn unattached<'a>(&self, api: &'a Cache<ApiPod>) -> Vec<(&'a Key, &'a ApiPod)> {
        let attached = BTreeSet::from_iter(self.pods.values().filter_map(|pod| Some(&pod.in_api(api)?.uid)));
        let pods = api.iter().map(|(key, pod)| (key, pod.as_ref()));
        pods.filter(|(_, pod)| !pod.host_network && !pod.finished && !attached.contains(&pod.uid)).collect()
    }

    /// Whether what the API says of a pod's addresses and containers may be about a sandbox that has gone.
    pub fn is_outdated(&self, pod: &ApiPod) -> bool {
        let before_boot = pod.running_since.zip(recent_boot()).is_some_and(|(since, boot)| since < boot);
        before_boot || self.departed.get(&pod.uid).is_some_and(|departed| pod.running_since <= *departed)
    }

    pub fn refresh(&mut self, sources: &Sources<'_>, routes: &mut Links) {
        let mut before = std::mem::take(&mut self.pods);
        for (&id, sandbox) in &sources.sandboxes.0 {
            let known = sandbox.links.iter().find_map(|link| before.remove(&link.outer.index));
            let named = named_by_cni(sandbox, &sources.results, known.as_ref());
            self.has_cni_cache |= named.is_some();
            self.pods.extend(named.or(known).map(|pod| (id, pod)));
        }
        for pod in before.into_values() {
            // Nobody knows when a sandbox went while no daemon ran.
            let time = if self.has_refreshed { Some(Timestamp::now()) } else { pod.running_since };
            self.departed.insert(pod.uid, time);
        }
        self.has_refreshed = true;
        if sources.api.is_synced() {
            let listed = BTreeSet::from_iter(sources.api.iter().map(|(_, pod)| &pod.uid));
            self.departed.retain(|uid, _| listed.contains(uid));
        }
        self.attach_by_address(sources, routes);
        for pod in self.pods.values_mut() {
            pod.follow_api(sources.api);
        }
    }

    /// Of several pods that list one address, the youngest that is not shutting down has it.
    fn attach_by_address(&mut self, sources: &Sources<'_>, routes: &mut Links) {
        let mut unattached = self.unattached(sources.api);
        let has_newcomer = unattached.iter().any(|(_, pod)| pod.addresses.is_empty());
        unattached.sort_by_key(|(_, pod)| (pod.terminating, std::cmp::Reverse(pod.created)));
        for (key, listed) in unattached {
            // The address of a pod that is shutting down may be the newcomer's already.
            if listed.addresses.is_empty() || (listed.terminating && has_newcomer) || self.is_outdated(listed) {
                continue;
            }
            let Some((id, link)) = listed.addresses.iter().find_map(|&address| locate(address, sources, routes)) else {
                continue;
            };
            let assigned = listed.addresses.iter().map(|&address| (address, link)).collect();
            self.pods.entry(id).or_insert_with(|| Pod { assigned, ..Pod::new(key.clone(), &listed.uid) });
        }
    }
}

/// `known` is the pod that the sandbox had at the last look.
fn named_by_cni(sandbox: &Sandbox, results: &[&CniResult], known: Option<&Pod>) -> Option<Pod> {
    let link_of = |result: &CniResult| {
        let named = sandbox.links.iter().find(|link| result.node_links.contains(&link.outer.name));
        let link = named.or_else(|| sandbox.links.iter().find(|link| result.mac.as_ref() == Some(&link.mac)))?;
        // Some plugins name a link after its pod, so a result that an earlier sandbox left can name this link too. A
        // sandbox of gVisor or a virtual machine has taken its addresses off the link.
        let agrees = link.addresses.is_empty() || result.addresses.iter().any(|it| link.addresses.contains(it));
        agrees.then_some(link.outer.index)
    };
    let mut own = results.iter().filter_map(|result| Some((*result, link_of(result)?))).peekable();
    let &(newest, _) = own.peek()?;
    let key = newest.pod();
    let same = known.filter(|pod| pod.key == key && (pod.uid == newest.pod_uid || newest.pod_uid.is_empty()));
    let mut pod = same.cloned().unwrap_or_else(|| Pod::new(key.clone(), &newest.pod_uid));
    let mut links = BTreeSet::new();
    let newest_of_each_link = own.filter(|(result, link)| result.pod() == key && links.insert(*link));
    pod.assigned =
        newest_of_each_link.flat_map(|(result, link)| result.addresses.iter().map(move |&it| (it, link))).collect();
    Some(pod)
}

/// The sandbox that has an address, and its link.
fn locate(address: IpAddr, sources: &Sources<'_>, routes: &mut Links) -> Option<(u32, u32)> {
    let newest_first = || sources.sandboxes.0.iter().rev();
    let on_a_link = newest_first().find_map(|(&id, sandbox)| Some((id, sandbox.link_with(address)?.outer.index)));
    on_a_link.or_else(|| {
        let route =
            routes.route_to(address).filter(|it| it.gateway.is_none() && !sources.node.uplinks.contains(&it.link))?;
        newest_first().find_map(|(&id, sandbox)| Some((id, sandbox.link_by_index(route.link)?.outer.index)))
    })
}

/// When the node booted, unless that is long ago. A clock that was set forward since must not hold a pod for ever.
fn recent_boot() -> Option<Timestamp> {
    let uptime: f64 = std::fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
    let uptime = Duration::try_from_secs_f64(uptime).ok().filter(|&uptime| uptime < Duration::from_secs(600))?;
    Timestamp::now().checked_sub(uptime).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pods_that_release_0_2_0_knew_keep_their_links_and_addresses() {
        let (_folder, file) = state_file::fixture("web-1", "attachments.jsonl");
        let attachments = Attachments::load(file);
        for key in [Key::new("acme", "web"), Key::new("globex", "web")] {
            let (&sandbox, pod) = attachments.pods().iter().find(|(_, pod)| pod.key == key).unwrap();
            assert_eq!(Vec::from_iter(pod.assigned.values().copied()), [sandbox; 2]);
            assert_eq!(pod.service_account.as_deref(), Some("default"));
        }
    }
}
