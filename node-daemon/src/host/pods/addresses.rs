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
pub struct PodAddresses {
    known: BTreeMap<IpAddr, Holder>,
    /// The addresses of pods that the rules must not know yet, each with its sandbox.
    withheld: BTreeMap<IpAddr, u32>,
    /// By namespace, the main addresses of the pods that need rules of their own. A tenant can choose further ones.
    bypassing: BTreeMap<String, BTreeSet<IpAddr>>,
}

impl PodAddresses {
    /// Adds a pod as one of `namespace`. Of two pods with one address the later has it, but an address that was only
    /// found on a link never displaces another pod's.
    pub fn add(&mut self, namespace: &str, pod: &Pod, sandbox: &Sandbox, node: &NodeLinks) {
        let found = sandbox.links.iter().flat_map(|link| link.addresses.iter().map(|&it| (it, link.outer.index)));
        let found = Vec::from_iter(found.filter(|(address, _)| !self.known.contains_key(address)));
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
            self.known.insert(address, Holder { sandbox, namespace: namespace.to_owned(), pod: local });
        }
    }

    /// Notes a pod that is there, so that its connections are not taken for those of one that has gone.
    pub fn withhold(&mut self, pod: &Pod, sandbox: &Sandbox) {
        let found = sandbox.links.iter().flat_map(|link| link.addresses.iter().copied());
        for address in found.chain(pod.assigned.keys().copied()) {
            self.withheld.insert(address, sandbox.links[0].outer.index);
        }
    }

    pub fn add_bypassing(&mut self, namespace: &str, addresses: &[IpAddr]) {
        self.bypassing.entry(namespace.to_owned()).or_default().extend(addresses);
    }

    /// `None` if no pod of the namespace needs rules of its own.
    pub fn bypassing(&self, namespace: &str) -> Option<&BTreeSet<IpAddr>> {
        self.bypassing.get(namespace)
    }

    /// The namespaces that have a pod here. One may come several times.
    pub fn namespaces(&self) -> impl Iterator<Item = &String> {
        self.iter().map(|(namespace, _)| namespace).chain(self.bypassing.keys())
    }

    /// Each address, after its pod's namespace.
    pub fn iter(&self) -> impl Iterator<Item = (&String, &LocalPod)> {
        self.known.values().map(|holder| (&holder.namespace, &holder.pod))
    }

    pub fn has(&self, address: IpAddr) -> bool {
        self.known.contains_key(&address) || self.bypassing.values().any(|own| own.contains(&address))
    }

    pub fn of(&self, namespace: &str) -> Vec<LocalPod> {
        self.iter().filter(|(own, _)| *own == namespace).map(|(_, pod)| pod.clone()).collect()
    }

    pub fn moves_since(&self, before: &Self) -> Moves {
        let mut moves = Moves::default();
        for address in before.known.keys().chain(self.known.keys()) {
            let (old, new) = (before.known.get(address), self.known.get(address));
            if old != new {
                moves.addresses.insert(*address);
                moves.tenants.extend(old.into_iter().chain(new).map(|holder| holder.namespace.clone()));
            }
        }
        for (one, other) in [(before, self), (self, before)] {
            for (namespace, own) in one.bypassing.iter().filter(|&(name, own)| other.bypassing(name) != Some(own)) {
                moves.tenants.insert(namespace.clone());
                moves
                    .addresses
                    .extend(own.iter().filter(|it| !other.bypassing(namespace).is_some_and(|all| all.contains(it))));
            }
        }
        let former = before.known.keys().chain(before.withheld.keys()).copied();
        moves.released = former.filter(|&address| self.sandbox_of(address) != before.sandbox_of(address)).collect();
        moves
    }

    fn sandbox_of(&self, address: IpAddr) -> Option<u32> {
        self.known.get(&address).map(|holder| holder.sandbox).or(self.withheld.get(&address).copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_that_is_withheld_for_a_while_keeps_its_connections_until_it_has_gone() {
        let address = IpAddr::from([10, 244, 0, 10]);
        let (name, service_account, metadata, port, links_without_address) = Default::default();
        let pod = LocalPod { name, service_account, metadata, address, link: 7, port, links_without_address };
        let holder = Holder { sandbox: 7, namespace: "acme".into(), pod };
        let known = PodAddresses { known: [(address, holder)].into(), ..PodAddresses::default() };
        let withheld = |sandbox| PodAddresses { withheld: [(address, sandbox)].into(), ..PodAddresses::default() };
        let releases = |before: &PodAddresses, after: &PodAddresses| !after.moves_since(before).released.is_empty();
        assert!(!releases(&known, &withheld(7)) && !releases(&withheld(7), &known));
        assert!(releases(&known, &withheld(8)) && releases(&withheld(7), &PodAddresses::default()));
    }
}
