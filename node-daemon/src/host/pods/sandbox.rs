//! The network namespaces that this node's links lead into, as the kernel shows them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use super::bypass::{self, Bypass, Extent};
use crate::network::inventory::{Interface, Inventory};

/// The node's own links.
#[derive(Default)]
pub struct NodeLinks {
    pub by_index: BTreeMap<u32, Interface>,
    /// The links that have one of the Node's addresses.
    pub uplinks: BTreeSet<u32>,
}

impl NodeLinks {
    pub fn iter(&self) -> impl Iterator<Item = &Interface> {
        self.by_index.values()
    }

    pub fn ports_of(&self, bridge: u32) -> impl Iterator<Item = &Interface> {
        self.iter().filter(move |link| link.master == Some(bridge))
    }

    /// Whether a bridge also carries what comes from other machines, through a port that leads into no namespace.
    pub fn is_shared_bridge(&self, bridge: u32) -> bool {
        self.uplinks.contains(&bridge) || self.ports_of(bridge).any(|port| port.leads_into().is_none())
    }

    pub fn bridge_of(&self, link: &Interface) -> Option<&Interface> {
        self.by_index.get(&link.master?).filter(|master| master.is_bridge())
    }

    /// The links that lead into each namespace, the oldest first. On a node that is itself a container the uplink
    /// leads into a namespace too, which is left out.
    fn by_namespace(&self) -> BTreeMap<i32, Vec<Interface>> {
        let outer = BTreeSet::from_iter(self.uplinks.iter().filter_map(|link| self.by_index.get(link)?.leads_into()));
        let mut groups: BTreeMap<i32, Vec<Interface>> = BTreeMap::new();
        for link in self.iter() {
            if let Some(namespace) = link.leads_into().filter(|namespace| !outer.contains(namespace)) {
                groups.entry(namespace).or_default().push(link.clone());
            }
        }
        groups
    }
}

pub struct SandboxLink {
    /// The node's end.
    pub outer: Interface,
    /// Those of the end in the sandbox.
    pub mac: String,
    pub addresses: Vec<IpAddr>,
}

/// A network namespace. Every link into it is its pod's, whatever address that link has.
pub struct Sandbox {
    /// At least one, the oldest first.
    pub links: Vec<SandboxLink>,
    pub bypass: Option<Bypass>,
}

/// By the index of each one's oldest link. The kernel does not use an index again, as it does a namespace's id.
#[derive(Default)]
pub struct Sandboxes(pub BTreeMap<u32, Sandbox>);

impl Sandboxes {
    /// Looks into a namespace again if its links have changed, or if `is_stale` says so of its id.
    pub fn refresh(
        &mut self,
        node: &NodeLinks,
        inventory: &mut Inventory,
        trusts_programs: bool,
        is_stale: impl Fn(u32) -> bool,
    ) {
        let mut before = std::mem::take(&mut self.0);
        for (namespace, links) in node.by_namespace() {
            let id = links[0].index;
            let known = before.remove(&id);
            let is_current = |known: &Sandbox| known.links.iter().map(|link| &link.outer).eq(&links) && !is_stale(id);
            let sandbox = if known.as_ref().is_some_and(is_current) {
                known
            } else {
                // A namespace that is going away cannot be read, while its links are still listed.
                let read = Sandbox::read(namespace, links, node, inventory, trusts_programs);
                read.inspect_err(|error| tracing::debug!(link = id, %error, "reading a sandbox failed")).ok().or(known)
            };
            self.0.extend(sandbox.map(|sandbox| (id, sandbox)));
        }
    }
}

impl Sandbox {
    fn read(
        namespace: i32,
        links: Vec<Interface>,
        node: &NodeLinks,
        inventory: &mut Inventory,
        trusts_programs: bool,
    ) -> io::Result<Self> {
        let (inside, addresses) = (inventory.links(Some(namespace))?, inventory.addresses(Some(namespace))?);
        let mut bypass = None;
        for (place, link) in links.iter().enumerate() {
            let found = bypass::of_link(link, &inventory.ingress_actions(link.index)?, node, trusts_programs);
            bypass = bypass.or(found.map(|it| if place == 0 { it } else { Bypass { extent: Extent::Partial, ..it } }));
        }
        let bypass = bypass.or_else(|| bypass::of_interior(&inside, &links));
        let links = links.into_iter().map(|outer| {
            let peer = outer.far_end.map(|(_, index)| index);
            let inner = inside.iter().find(|link| Some(link.index) == peer);
            let own = addresses.iter().filter(|(link, _)| Some(*link) == peer).map(|(_, address)| *address);
            SandboxLink { mac: inner.map(|link| link.mac.clone()).unwrap_or_default(), addresses: own.collect(), outer }
        });
        Ok(Self { links: links.collect(), bypass })
    }

    pub fn link_with(&self, address: IpAddr) -> Option<&SandboxLink> {
        self.links.iter().find(|link| link.addresses.contains(&address))
    }

    pub fn link_by_index(&self, index: u32) -> Option<&SandboxLink> {
        self.links.iter().find(|link| link.outer.index == index)
    }
}
