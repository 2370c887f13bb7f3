//! Which link each of this node's pods is attached to.
//!
//! The API says which address a pod has, and the routing table says where that address is now. After a pod has died
//! the two can speak of different pods. So an attachment is found once and then kept, also across restarts of the
//! daemon: a successor on the same address arrives on another link, and is held until the API knows of it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use postern_policy::CidrList;
use postern_runtime::{Cache, Key, PodView};
use serde::{Deserialize, Serialize};

use crate::network::links::{Links, POD_LINK_KINDS};
use crate::network::sysctls;
use crate::state;
use crate::world::LocalPod;

/// A pod that has just ended has no route either, until the API catches up.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Attachment {
    namespace: String,
    name: String,
    pod_uid: String,
    service_account: String,
    /// Containers restart when a pod's network is made anew.
    running_since: Option<Timestamp>,
    link: u32,
    bridged: bool,
}

/// What one refresh changed.
#[derive(Debug, Default)]
pub struct Moves {
    pub tenants: BTreeSet<String>,
    pub addresses: BTreeSet<IpAddr>,
    /// Addresses whose pod has gone. Its connections may still be tracked.
    pub released: BTreeSet<IpAddr>,
}

pub struct Attachments {
    file: PathBuf,
    by_address: BTreeMap<IpAddr, Attachment>,
    /// Running pods' addresses that are on no pod's link: since when, and whose.
    astray: BTreeMap<IpAddr, (Instant, Key)>,
}

impl Attachments {
    pub fn load(file: PathBuf) -> Self {
        Self { by_address: state::read(&file).into_iter().collect(), file, astray: BTreeMap::new() }
    }

    pub fn tenants(&self) -> impl Iterator<Item = &String> {
        self.by_address.values().map(|attachment| &attachment.namespace)
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.by_address.contains_key(&address)
    }

    pub fn pods_of(&self, namespace: &str) -> Vec<LocalPod> {
        let own = self.by_address.iter().filter(|(_, attachment)| attachment.namespace == namespace);
        own.map(|(&address, it)| LocalPod {
            name: it.name.clone(),
            service_account: it.service_account.clone(),
            address,
            link: it.link,
        })
        .collect()
    }

    pub fn refresh(
        &mut self,
        pods: &Cache<PodView>,
        uplinks: &BTreeSet<u32>,
        links: &mut Links,
        now: Instant,
    ) -> Moves {
        let newcomer = pods.iter().any(|(_, pod)| !pod.host_network && !pod.finished && pod.addresses.is_empty());
        let boot = recent_boot();
        let astray = std::mem::take(&mut self.astray);
        let mut attached = BTreeMap::new();
        for (address, (key, pod)) in claimants(pods) {
            let known = self.by_address.get(&address).filter(|known| known.pod_uid == pod.uid);
            let attachment = match known {
                Some(known) if pod.running_since <= known.running_since => Some(known.clone()),
                // The address may already be that of a pod that the API shows without one.
                _ if pod.terminating && newcomer => known.cloned(),
                // The API has not caught up with the reboot, after which any pod can have been given the address.
                None if pod.running_since.zip(boot).is_some_and(|(since, boot)| since < boot) => None,
                _ => attach(address, key, pod, uplinks, links),
            };
            if attachment.is_none() && !pod.terminating && pod.running_since.is_some() {
                self.astray.insert(address, (astray.get(&address).map_or(now, |(since, _)| *since), key.clone()));
            }
            attached.extend(attachment.map(|attachment| (address, attachment)));
        }

        let mut moves = Moves::default();
        for address in self.by_address.keys().chain(attached.keys()) {
            let (old, new) = (self.by_address.get(address), attached.get(address));
            if old != new {
                moves.addresses.insert(*address);
                moves.tenants.extend(old.into_iter().chain(new).map(|attachment| attachment.namespace.clone()));
            }
            if old.is_some_and(|old| new.is_none_or(|new| new.pod_uid != old.pod_uid)) {
                moves.released.insert(*address);
            }
        }
        self.by_address = attached;
        if !moves.tenants.is_empty() {
            state::write(&self.file, &self.by_address);
        }
        moves
    }

    /// Why pods' traffic does not meet the rules here. `held` is `None` when new pods are not to be held.
    pub fn gap(&self, held: Option<&CidrList>, now: Instant) -> Option<String> {
        let astray = self.astray.iter().find(|(_, (since, _))| now >= *since + PATIENCE).map(|(address, (_, pod))| {
            format!(
                "the address {address} of pod {pod} is not routed to a link of its own, so its CNI may bypass netfilter"
            )
        });
        astray.or_else(|| {
            self.by_address.iter().find_map(|(&address, attachment)| {
                if let Some(sysctl) = attachment.bridged.then(|| sysctls::bridge_bypass(address)).flatten() {
                    return Some(format!("pods on a bridge reach each other unfiltered: load br_netfilter and set {sysctl}=1"));
                }
                held.filter(|ranges| !ranges.contains(address)).map(|_| {
                    "pods have addresses outside the node's podCIDRs, so new pods are not held: set the chart's podCIDRs".into()
                })
            })
        })
    }
}

/// When the node booted, unless that is long ago. A clock that was set forward since must not hold a pod for ever.
fn recent_boot() -> Option<Timestamp> {
    let uptime: f64 = std::fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
    let uptime = Duration::try_from_secs_f64(uptime).ok().filter(|&uptime| uptime < Duration::from_secs(600))?;
    Timestamp::now().checked_sub(uptime).ok()
}

/// Of several pods that list one address, the youngest that is not shutting down has it.
fn claimants(pods: &Cache<PodView>) -> BTreeMap<IpAddr, (&Key, &PodView)> {
    let mut pods: Vec<(&Key, &PodView)> = pods.iter().map(|(key, pod)| (key, pod.as_ref())).collect();
    pods.sort_by_key(|(_, pod)| (!pod.terminating, pod.created));
    pods.into_iter().flat_map(|(key, pod)| pod.addresses.iter().map(move |&address| (address, (key, pod)))).collect()
}

fn attach(address: IpAddr, key: &Key, pod: &PodView, uplinks: &BTreeSet<u32>, links: &mut Links) -> Option<Attachment> {
    let route = links.route_to(address).filter(|route| route.gateway.is_none() && !uplinks.contains(&route.link))?;
    let kind =
        links.by_index(route.link).map(|link| link.kind).filter(|kind| POD_LINK_KINDS.contains(&kind.as_str()))?;
    Some(Attachment {
        namespace: key.namespace.clone(),
        name: key.name.clone(),
        pod_uid: pod.uid.clone(),
        service_account: pod.service_account.clone(),
        running_since: pod.running_since,
        link: route.link,
        bridged: kind == "bridge",
    })
}
