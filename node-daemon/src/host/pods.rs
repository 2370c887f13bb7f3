//! Which of this node's links are whose, and whether their packets meet the rules.
//!
//! A pod is known by the links that lead into its network namespace, its [`sandbox`]. The container runtime's
//! [`cni_cache`] names the pod before its first instruction, and the API is the fallback. [`attachments`] joins the
//! three, and [`unclaimed`] decides when a link that no pod has claimed is somebody else's. A restricted pod counts as
//! filtered only if [`bypass`] finds no way round netfilter and the pod answers a [`probe`]. One that is not can get
//! rules of its own, if the runtime names its network namespace: see [`namespaces`].

mod addresses;
mod attachments;
mod bypass;
pub mod cni_cache;
mod cni_result;
mod evidence;
mod namespaces;
pub mod probe;
mod sandbox;
mod unclaimed;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::Instant;

use nix::errno::Errno;
use postern_policy::HostName;
use postern_runtime::Key;

pub use self::addresses::{Moves, PodAddresses};
use self::attachments::{Attachments, Pod, Sources};
use self::bypass::Bypass;
use self::cni_cache::CniCache;
pub use self::evidence::Findings;
use self::namespaces::{PodNamespace, PodNamespaces};
use self::probe::Probes;
use self::sandbox::{NodeLinks, Sandbox, Sandboxes};
use self::unclaimed::{Knowledge, Unclaimed};
use crate::desired::DesiredState;
use crate::network::TENANT_DEVICE;
use crate::network::inventory::Inventory;
use crate::network::links::Links;
use crate::rules::nft::Nftables;
use crate::settings::Settings;

/// A pod whose packets the rules cannot see counts as one of this namespace, which no rule ever concerns. So its
/// traffic flows as it did, where half of it would otherwise be refused.
const NEVER_RESTRICTED: &str = "kube-system";

pub struct LocalPods {
    inventory: Inventory,
    routes: Links,
    node: NodeLinks,
    cni_cache: CniCache,
    sandboxes: Sandboxes,
    attachments: Attachments,
    unclaimed: Unclaimed,
    probes: Probes,
    /// `None` unless the daemon may enter pods.
    pub namespaces: Option<PodNamespaces>,
    addresses: PodAddresses,
    /// The sandboxes that count as [`NEVER_RESTRICTED`], each for as long as it has this bypass.
    left_unrestricted: BTreeMap<u32, Bypass>,
    /// Running pods that no link of the node leads to, and since when.
    running_without_link: BTreeMap<Key, Instant>,
    trusts_programs: bool,
    can_filter_ports: bool,
}

impl LocalPods {
    pub fn open(settings: &Settings, kernel: &mut Nftables) -> io::Result<Self> {
        let namespaces =
            settings.folders.pod_namespaces.clone().map(|it| PodNamespaces::new(it, kernel.can_filter_links()));
        let mut inventory = Inventory::open()?;
        let present = inventory.links(None)?.into_iter().map(|link| link.index);
        Ok(Self {
            unclaimed: Unclaimed::load(settings.folders.unclaimed(), present, Instant::now()),
            inventory,
            routes: Links::open()?,
            node: NodeLinks::default(),
            cni_cache: CniCache::new(settings.cni_cache.as_deref()),
            sandboxes: Sandboxes::default(),
            attachments: Attachments::load(settings.folders.attachments()),
            probes: Probes::default(),
            namespaces,
            addresses: PodAddresses::default(),
            left_unrestricted: BTreeMap::new(),
            running_without_link: BTreeMap::new(),
            trusts_programs: settings.trust_link_programs,
            can_filter_ports: kernel.can_filter_bridges(),
        })
    }

    /// Looks at the node again. With `thorough` that includes the insides of pods, which send no news.
    pub fn refresh(&mut self, desired: &DesiredState, thorough: bool, now: Instant) -> io::Result<Moves> {
        // The cache comes first, so that every link that a result names is among those listed next.
        let named = self.cni_cache.refresh();
        let node_addresses = desired.node().into_iter().flat_map(|node| &node.addresses);
        self.node = NodeLinks {
            by_index: self.inventory.links(None)?.into_iter().map(|link| (link.index, link)).collect(),
            uplinks: node_addresses.filter_map(|&address| self.routes.holding(address)).collect(),
        };
        let known = self.attachments.pods();
        let is_stale = |sandbox: u32| thorough || known.get(&sandbox).is_none_or(|pod| named.contains(&pod.key));
        let is_bypassed = self.is_bypassed();
        if is_bypassed {
            self.sandboxes = Sandboxes::default();
        } else {
            self.sandboxes.refresh(&self.node, &mut self.inventory, self.trusts_programs, is_stale);
        }

        let results = self.cni_cache.results();
        let sources = Sources { node: &self.node, sandboxes: &self.sandboxes, results, api: &desired.pods };
        self.attachments.refresh(&sources, &mut self.routes);
        if !is_bypassed {
            self.refresh_unclaimed(desired, now);
        }
        let sandboxes = (!is_bypassed).then_some(&self.sandboxes);
        let is_probed = |own: &PodNamespace| {
            own.sandbox.is_some_and(|(id, _)| self.attachments.pods().contains_key(&id))
                && must_meet_rules(&own.pod, desired)
        };
        let changed =
            self.namespaces.as_mut().map(|all| all.refresh(desired, sandboxes, &self.probes, is_probed, thorough));
        self.refresh_evidence(desired, now);

        let addresses = self.current_addresses(desired);
        let mut moves = addresses.moves_since(&self.addresses);
        moves.tenants.extend(changed.into_iter().flatten());
        self.addresses = addresses;
        Ok(moves)
    }

    /// Whether the node's network takes all pods' packets past its hooks, and the pods get rules of their own.
    pub fn is_bypassed(&self) -> bool {
        self.namespaces.is_some() && bypass::of_datapath(&self.node).is_some()
    }

    /// Whether some rules here cannot see how Services are translated.
    pub fn needs_services(&self) -> bool {
        self.is_bypassed() || self.namespaces.iter().any(|all| all.bypassing().next().is_some())
    }

    /// Leaves what it knows to the next daemon of this boot.
    pub fn save(&mut self) {
        self.attachments.save();
        self.unclaimed.save();
    }

    pub fn addresses(&self) -> &PodAddresses {
        &self.addresses
    }

    pub fn uplinks(&self) -> &BTreeSet<u32> {
        &self.node.uplinks
    }

    pub fn uplink_names(&self) -> Vec<String> {
        self.node.iter().filter(|link| self.node.uplinks.contains(&link.index)).map(|link| link.name.clone()).collect()
    }

    /// The links that could be a pod's, and are not.
    pub fn other_links(&self) -> BTreeSet<u32> {
        self.unclaimed.released().collect()
    }

    /// The uplinks and the bridges that are not the pods', by the names that they will have after a reboot too.
    pub fn lasting_link_names(&self) -> BTreeSet<String> {
        let others = self.unclaimed.released().filter_map(|link| self.node.by_index.get(&link));
        others.filter(|link| link.is_bridge()).map(|link| link.name.clone()).chain(self.uplink_names()).collect()
    }

    /// When time alone calls for another refresh.
    pub fn next_refresh(&self) -> Option<Instant> {
        self.unclaimed.due().filter(|_| !self.is_bypassed())
    }

    /// Whether a link waits for a fresh list of this node's pods.
    pub fn wants_confirmation(&self) -> bool {
        self.unclaimed.wants_confirmation() && !self.is_bypassed()
    }

    /// The DNS servers and the search domains that the kubelet has given pods that did not choose their own.
    pub fn kubelet_dns(&self, desired: &DesiredState) -> (Vec<IpAddr>, Vec<HostName>) {
        let (mut resolvers, mut domains) = (Vec::new(), Vec::new());
        for result in self.cni_cache.results() {
            let Some(pod) = desired.pods.get(&result.pod()).filter(|pod| pod.uid == result.pod_uid) else { continue };
            if pod.has_kubelet_dns {
                resolvers.extend(result.resolvers.iter().filter(|address| !address.is_loopback()));
            }
            if pod.has_kubelet_search_path {
                domains.extend(result.search_domains.iter().filter_map(|domain| domain.parse::<HostName>().ok()));
            }
        }
        (resolvers, domains)
    }

    /// The addresses on the node's links, except link-local ones and the tenants' private ones.
    pub fn own_addresses(&mut self) -> io::Result<BTreeSet<IpAddr>> {
        let mut own = BTreeSet::new();
        for link in self.node.iter().filter(|link| link.name != TENANT_DEVICE) {
            match self.routes.all_addresses(link.index) {
                Ok(addresses) => own.extend(addresses.into_iter().map(|(it, _)| it.address)),
                Err(error) if error.raw_os_error() == Some(Errno::ENODEV as i32) => {}
                Err(error) => return Err(error),
            }
        }
        own.retain(|address| !matches!(address, IpAddr::V6(it) if it.is_unicast_link_local()));
        Ok(own)
    }

    /// Each pod with its sandbox.
    fn attached(&self) -> impl Iterator<Item = (u32, &Pod, &Sandbox)> {
        self.attachments.pods().iter().filter_map(|(&id, pod)| Some((id, pod, self.sandboxes.0.get(&id)?)))
    }

    fn refresh_unclaimed(&mut self, desired: &DesiredState, now: Instant) {
        let claimed = self.attached().flat_map(|(_, _, sandbox)| &sandbox.links).map(|link| link.outer.index).collect();
        let waiting = self.attachments.unattached(&desired.pods).into_iter().map(|(key, pod)| {
            (pod.uid.clone(), !desired.is_complete() || desired.restricts(&key.namespace, &pod.service_account))
        });
        let knowledge = Knowledge {
            has_cni_cache: self.attachments.has_cni_cache(),
            pods_confirmed_at: desired.pods_confirmed_at,
            waiting: waiting.collect(),
        };
        self.unclaimed.refresh(&self.node, &claimed, &knowledge, now);
    }

    fn current_addresses(&self, desired: &DesiredState) -> PodAddresses {
        let mut addresses = PodAddresses::default();
        for (id, pod, sandbox) in self.attached() {
            let namespace =
                if self.left_unrestricted.contains_key(&id) { NEVER_RESTRICTED } else { &pod.key.namespace };
            // A pod stays held for the moment that the API needs to tell what its rules depend on.
            if pod.awaits_api(desired, namespace) {
                addresses.withhold(pod, sandbox);
            } else {
                addresses.add(namespace, pod, sandbox, &self.node);
            }
        }
        for pod in self.namespaces.iter().flat_map(PodNamespaces::bypassing) {
            addresses.add_bypassing(&pod.pod.key.namespace, &pod.told.addresses);
        }
        addresses
    }
}

/// An audit needs the same evidence as a restriction.
fn must_meet_rules(pod: &Pod, desired: &DesiredState) -> bool {
    desired.audits(&pod.key.namespace)
        || desired.restricts(&pod.key.namespace, pod.service_account.as_deref().unwrap_or_default())
}
