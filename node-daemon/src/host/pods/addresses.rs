//! The addresses of this node's pods, as the rules need them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::attachments::Pod;
use super::sandbox::{NodeLinks, Sandbox};
use crate::rules::applied::LocalPod;

#[derive(Clone, Debug, PartialEq)]
struct Holder {
    sandbox: u32,
    namespace: String,
    pod: LocalPod,
}

/// What changed from one look to the next.
#[derive(Debug, Default)]
pub struct Moves {
    pub tenants: BTreeSet<String>,
    pub addresses: BTreeSet<IpAddr>,
    /// Addresses whose pod has gone. Its connections may still be tracked.
    pub released: BTreeSet<IpAddr>,
}

#[derive(Default)]
pub struct PodAddresses(BTreeMap<IpAddr, Holder>);

impl PodAddresses {
    /// Adds a pod as one of `namespace`. Of two pods with one address the later has it, but an address that was only
    /// found on a link never displaces another pod's.
    pub fn add(&mut self, namespace: &str, pod: &Pod, sandbox: &Sandbox, node: &NodeLinks) {
        let found = sandbox.links.iter().flat_map(|link| link.addresses.iter().map(|&it| (it, link.outer.index)));
        let found = Vec::from_iter(found.filter(|(address, _)| !self.has(*address)));
        let addresses = Vec::from_iter(found.into_iter().chain(pod.assigned.clone()));
        let unbridged = sandbox.links.iter().filter(|link| node.bridge_of(&link.outer).is_none());
        let has_no_address = |link: &u32| addresses.iter().all(|(_, other)| other != link);
        let links_without_address = Vec::from_iter(unbridged.map(|link| link.outer.index).filter(has_no_address));
        for (address, link) in addresses {
            let bridge = node.by_index.get(&link).and_then(|link| node.bridge_of(link));
            let local = LocalPod {
                name: pod.key.name.clone(),
                service_account: pod.service_account.clone().unwrap_or_default(),
                metadata: pod.metadata.clone(),
                address,
                link: bridge.map_or(link, |bridge| bridge.index),
                port: bridge.map(|_| link),
                links_without_address: links_without_address.clone(),
            };
            let sandbox = sandbox.links[0].outer.index;
            self.0.insert(address, Holder { sandbox, namespace: namespace.to_owned(), pod: local });
        }
    }

    /// Each address, after its pod's namespace.
    pub fn iter(&self) -> impl Iterator<Item = (&String, &LocalPod)> {
        self.0.values().map(|holder| (&holder.namespace, &holder.pod))
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.0.contains_key(&address)
    }

    pub fn of(&self, namespace: &str) -> Vec<LocalPod> {
        self.iter().filter(|(own, _)| *own == namespace).map(|(_, pod)| pod.clone()).collect()
    }

    pub fn moves_since(&self, before: &Self) -> Moves {
        let mut moves = Moves::default();
        for address in before.0.keys().chain(self.0.keys()) {
            let (old, new) = (before.0.get(address), self.0.get(address));
            if old != new {
                moves.addresses.insert(*address);
                moves.tenants.extend(old.into_iter().chain(new).map(|holder| holder.namespace.clone()));
            }
            if old.is_some_and(|old| new.is_none_or(|new| new.sandbox != old.sandbox)) {
                moves.released.insert(*address);
            }
        }
        moves
    }
}
