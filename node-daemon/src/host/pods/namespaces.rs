//! The pods that the container runtime has named, seen from inside, and which of them need rules of their own.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use postern_crds::internal::Gap;

use super::attachments::Pod;
use super::bypass::Extent;
use super::probe::{Evidence, Probes};
use super::sandbox::Sandboxes;
use crate::desired::DesiredState;
use crate::network::inventory::{Interface, Inventory};
use crate::network::links::LOOPBACK;
use crate::network::sockets;
use crate::nri::{Link, RuntimePod, RuntimeState};
use crate::place::{Netns, Place};
use crate::rules::applied::{LocalPod, PodLinks, PodState, Translation};
use crate::rules::nft::{LINK_OPTIONS, Nftables};
use crate::rules::pod_rules::BypassingPod;

/// Which of a pod's packets are judged inside it. That only ever grows, so no packet falls between the two places.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    None,
    /// All but those on its first link, which the node sees.
    FurtherLinks,
    All,
}

struct Interior {
    netns: Arc<Netns>,
    inventory: Inventory,
    had_rules: bool,
    /// Without loopback.
    links: Vec<Interface>,
    /// Each after its link's index.
    addresses: Vec<(u32, IpAddr)>,
}

impl Interior {
    fn open(path: &Path, has_run: bool) -> io::Result<Self> {
        let netns = Arc::new(Netns::open(path)?);
        let (inventory, had_rules) = (netns.enter(Inventory::open)?, has_run && Nftables::has_rules_in(&netns)?);
        let mut interior = Self { netns, inventory, had_rules, links: Vec::new(), addresses: Vec::new() };
        interior.read().map(|()| interior)
    }

    fn read(&mut self) -> io::Result<()> {
        (self.links, self.addresses) = (self.inventory.links(None)?, self.inventory.addresses(None)?);
        self.links.retain(|link| link.index != LOOPBACK);
        self.addresses.retain(|&(link, _)| link != LOOPBACK);
        Ok(())
    }

    /// A virtual machine has a tap device, and gVisor takes the addresses off the links.
    fn has_own_stack(&self) -> bool {
        self.addresses.is_empty() || self.links.iter().any(|link| link.kind == "tun" && !link.mac.is_empty())
    }
}

pub struct PodNamespace {
    pub place: Place,
    pub pod: Pod,
    pub told: RuntimePod,
    interior: io::Result<Interior>,
    pub reach: Reach,
    /// The node's id of its sandbox, and the index of its own end of that sandbox's first link.
    pub sandbox: Option<(u32, u32)>,
    /// Whether its rules stay as they are until it is known that the node sees its first link.
    pub awaits_probe: bool,
    /// What its rules are made from. `None` if it needs none, or something is unknown that they depend on.
    state: Option<Arc<PodState>>,
}

impl PodNamespace {
    /// Whether an earlier daemon had put rules into it.
    pub fn had_rules(&self) -> bool {
        self.interior.as_ref().is_ok_and(|interior| interior.had_rules)
    }

    /// Why rules inside it cannot be believed, in words that follow "pod NAME".
    pub fn obstacle(&self, desired: &DesiredState) -> Option<String> {
        match &self.interior {
            Err(error) => Some(format!(
                "has a network namespace that cannot be entered ({error}): set the chart's node.netnsDir to the folder of {}",
                self.told.netns.display()
            )),
            Ok(interior) if interior.has_own_stack() => {
                Some("has a network stack of its own, whose packets meet no rule: run it without a virtual machine or gVisor".into())
            }
            Ok(_) if self.pod.in_api(&desired.pods).is_some_and(|pod| pod.can_change_network) => {
                Some("can get round the rules inside it: take NET_ADMIN and SYS_ADMIN from its containers".into())
            }
            Ok(_) => None,
        }
    }

    fn state(&self, translation: Translation) -> Option<PodState> {
        let (pod, interior) = (&self.pod, self.interior.as_ref().ok()?);
        let to_node = self.sandbox.map(|(_, link)| link).filter(|_| self.reach == Reach::FurtherLinks);
        let judged = interior.links.iter().filter(|link| Some(link.index) != to_node).map(|link| link.name.clone());
        let addresses = interior.addresses.iter().map(|&(link, address)| LocalPod {
            name: pod.key.name.clone(),
            service_account: pod.service_account.clone().unwrap_or_default(),
            metadata: pod.metadata.clone(),
            address,
            link,
            port: None,
            links_without_address: Vec::new(),
        });
        Some(PodState {
            tenant: pod.key.namespace.clone(),
            name: pod.key.name.clone(),
            addresses: addresses.collect(),
            links: PodLinks { judged: judged.collect(), to_node },
            translation,
            has_own_stack: interior.has_own_stack(),
        })
    }

    /// `sandboxes` is `None` on a node that no pod's packets cross.
    fn find_reach(&mut self, sandboxes: Option<&Sandboxes>, probes: &Probes) {
        let inside = self.interior.as_ref().map_or(&[][..], |interior| &interior.links);
        let found = sandboxes.into_iter().flat_map(|all| &all.0).find_map(|(&id, sandbox)| {
            let first = &sandbox.links[0];
            let is_its_end =
                |link: &&Interface| link.far_end.is_some_and(|it| it.1 == first.outer.index) && link.mac == first.mac;
            Some((id, sandbox, inside.iter().find(is_its_end)?.index))
        });
        let had_sandbox = std::mem::replace(&mut self.sandbox, found.map(|(id, _, link)| (id, link))).is_some();
        if had_sandbox
            && found.is_none()
            && let Ok(interior) = &mut self.interior
        {
            interior.read().ok();
        }
        let reach = match found {
            // It is stopping, and the runtime has taken its links away.
            None if self.interior.as_ref().is_ok_and(|it| it.links.is_empty()) && sandboxes.is_some() => Reach::None,
            // The node can still tell whether it sees the packets of a pod that cannot be entered.
            None if self.interior.is_err() && sandboxes.is_some() => Reach::None,
            None => Reach::All,
            Some((id, ..)) if probes.evidence(id) == Evidence::Silent => Reach::All,
            Some((_, sandbox, _)) => match sandbox.bypass.as_ref().map(|bypass| bypass.extent) {
                Some(Extent::Partial) => Reach::FurtherLinks,
                Some(Extent::Whole | Extent::Unknown) => Reach::All,
                None if self.reach == Reach::None && self.had_rules() => Reach::All,
                None => Reach::None,
            },
        };
        self.reach = self.reach.max(reach);
    }
}

pub struct PodNamespaces {
    /// Where the runtime keeps the namespaces, as the daemon sees it.
    folder: PathBuf,
    can_filter_links: bool,
    told: RuntimeState,
    /// By the ids of their sandboxes.
    pods: BTreeMap<String, PodNamespace>,
    /// The sandboxes that the runtime still lists, and whose namespace it has removed.
    gone: BTreeSet<String>,
    last_place: Place,
    /// Whether pods' sockets get an endpoint's address in place of a Service's, once that was tried.
    translates_sockets: Option<bool>,
}

impl PodNamespaces {
    pub fn new(folder: PathBuf, can_filter_links: bool) -> Self {
        let (told, pods, gone, last_place, translates_sockets) = Default::default();
        Self { folder, can_filter_links, told, pods, gone, last_place, translates_sockets }
    }

    pub fn tell(&mut self, told: RuntimeState) {
        self.gone.retain(|id| told.pods.contains_key(id));
        self.told = told;
    }

    /// Whether this kernel can have rules inside pods.
    pub fn is_possible(&self) -> bool {
        self.can_filter_links
    }

    /// Whether the runtime has yet to answer for the first time.
    pub fn is_connecting(&self) -> bool {
        self.told.link == Link::Connecting
    }

    /// Why a new pod would get no rules.
    pub fn gap(&self) -> Option<Gap> {
        if !self.can_filter_links {
            let cause = format!("rules inside pods need what the kernel lacks ({LINK_OPTIONS})");
            return Some(Gap::new(cause, "use Linux 5.16 or later, built with those"));
        }
        match &self.told.link {
            Link::Connecting | Link::Connected => None,
            Link::Broken(reason) => Some(Gap::new(
                format!("the container runtime offers no NRI ({reason})"),
                "use containerd 2 or CRI-O with NRI enabled, and check the chart's node.nriSocket",
            )),
            Link::Postponed(pod) => Some(Gap::new(
                format!("joining the runtime's NRI would stall the node until the pod {pod} has stopped"),
                "wait for that, or end its processes",
            )),
        }
    }

    /// Each after the id of its sandbox.
    pub fn iter(&self) -> impl Iterator<Item = (&String, &PodNamespace)> {
        self.pods.iter()
    }

    /// Those that need rules of their own.
    pub fn bypassing(&self) -> impl Iterator<Item = &PodNamespace> {
        self.pods.values().filter(|pod| pod.reach != Reach::None)
    }

    pub fn by_place(&self) -> BTreeMap<Place, BypassingPod> {
        let entered = self.bypassing().filter_map(|pod| {
            let Interior { netns, had_rules, .. } = pod.interior.as_ref().ok()?;
            let (netns, state, has_run) = (Arc::clone(netns), pod.state.clone(), pod.told.has_run);
            Some((pod.place, BypassingPod { netns, state, has_run, had_rules: *had_rules }))
        });
        entered.collect()
    }

    /// Returns the tenants whose pods' rules may have to change. With `thorough` it looks inside each pod again.
    pub fn refresh(
        &mut self,
        desired: &DesiredState,
        sandboxes: Option<&Sandboxes>,
        probes: &Probes,
        is_probed: impl Fn(&PodNamespace) -> bool,
        thorough: bool,
    ) -> Vec<String> {
        let mut before = std::mem::take(&mut self.pods);
        for (id, told) in self.told.pods.iter().filter(|_| self.can_filter_links) {
            if self.gone.contains(id) {
                continue;
            }
            let path = self.folder.join(told.netns.file_name().unwrap_or_default());
            let mut pod = before.remove(id).unwrap_or_else(|| {
                self.last_place.0 += 1;
                let (pod, interior) = (Pod::new(told.key.clone(), &told.uid), Interior::open(&path, told.has_run));
                PodNamespace {
                    place: self.last_place,
                    pod,
                    told: told.clone(),
                    interior,
                    reach: Reach::None,
                    sandbox: None,
                    awaits_probe: false,
                    state: None,
                }
            });
            pod.told.has_run = told.has_run;
            match &mut pod.interior {
                // The runtime has removed it, and could not say so.
                Ok(_) if thorough && !path.exists() => {
                    self.gone.insert(id.clone());
                    before.insert(id.clone(), pod);
                    continue;
                }
                // If that fails, what was read last stands.
                Ok(interior) if thorough => drop(interior.read()),
                Err(_) if thorough => pod.interior = Interior::open(&path, told.has_run),
                _ => {}
            }
            pod.pod.follow_api(&desired.pods);
            pod.find_reach(sandboxes, probes);
            self.pods.insert(id.clone(), pod);
        }
        if thorough || self.translates_sockets.is_none() {
            self.translates_sockets = self.try_translation(desired).or(self.translates_sockets);
        }

        let translation =
            if self.translates_sockets == Some(true) { Translation::InSocket } else { Translation::Later };
        let mut tenants =
            Vec::from_iter(before.into_values().filter(|it| it.reach != Reach::None).map(|it| it.pod.key.namespace));
        for pod in self.pods.values_mut().filter(|pod| pod.reach != Reach::None) {
            let is_unproven = pod.sandbox.is_some_and(|(id, _)| probes.evidence(id) != Evidence::Answered);
            let is_inherited = pod.had_rules() && pod.state.is_none() && pod.reach == Reach::FurtherLinks;
            pod.awaits_probe = is_inherited && is_unproven && is_probed(pod);
            let is_known = desired.knows_services()
                && desired.cluster.is_some()
                && !pod.awaits_probe
                && !pod.pod.awaits_api(desired, &pod.pod.key.namespace);
            let state = if is_known { pod.state(translation) } else { None };
            if state.as_ref() != pod.state.as_deref() {
                pod.state = state.map(Arc::new);
                tenants.push(pod.pod.key.namespace.clone());
            }
        }
        tenants
    }

    /// One pod stands for all. `None` if none can tell.
    fn try_translation(&self, desired: &DesiredState) -> Option<bool> {
        let frontends = desired.udp_frontends();
        let mut interiors = self.bypassing().filter_map(|pod| pod.interior.as_ref().ok());
        interiors.find(|it| !it.has_own_stack())?.netns.enter(|| sockets::is_translated(&frontends)).ok()
    }
}
