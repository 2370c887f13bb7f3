//! The paths to other nodes: which of them this one must reach, by which way, and whether each answers.

mod key;
mod memory;
mod neighbours;
mod path;
mod probe;

use std::collections::BTreeMap;
use std::io;
use std::mem::take;
use std::sync::Arc;

use postern_crds::internal::{BridgedPods, Fabric, Member, TransitMode, TransitRoster};
use postern_crds::v1alpha1::report::{PathState, UnansweredPath};
use postern_policy::private::{AddressPlan, Role};
use postern_policy::{PublicKey, SecretKey};
use tokio::sync::Notify;

use self::memory::Memory;
use self::neighbours::{BridgedAddresses, must_reach, peer};
use self::path::Path;
use self::probe::{Prober, Target};
use crate::network::links::Links;
use crate::network::sysctls;
use crate::rules::applied::transit::{Neighbour, Transit, Way};
use crate::settings::Settings;

/// All that the API says of other nodes.
#[derive(Clone, Default)]
pub struct Inputs {
    /// `None` while no node has a role.
    pub fabric: Option<(AddressPlan, Arc<Fabric>)>,
    /// `None` until the operator has written it. No new path is opened meanwhile.
    pub roster: Option<Arc<TransitRoster>>,
    /// `None` unless a bridge is in use.
    pub bridged_pods: Option<Arc<BridgedPods>>,
    pub has_bridges: bool,
}

/// Each path is probed by a task of its own, which also chooses its way. [`Self::refresh`] gathers what they have found.
pub struct Paths {
    node: String,
    key: SecretKey,
    public_key: PublicKey,
    links: Links,
    /// Whether the daemon switches IPv6 on where a direct path needs it.
    sets_sysctls: bool,
    memory: Memory,
    inputs: Inputs,
    /// By the node at the other end.
    probers: BTreeMap<String, Prober>,
    /// The paths as they were at the last refresh.
    paths: BTreeMap<String, Path>,
    news: Arc<Notify>,
    is_stale: bool,
    transit: Arc<Transit>,
}

impl Paths {
    /// It must be called before this daemon has saved anything, since it tells by that whether one ran here before.
    pub fn open(settings: &Settings) -> io::Result<Self> {
        let (node, folders) = (&settings.node_name, &settings.folders);
        let key = key::load_or_create(&folders.transit_key(), node);
        Ok(Self {
            node: node.to_owned(),
            memory: Memory::load(folders),
            public_key: key.public_key(),
            key,
            links: Links::open()?,
            sets_sysctls: settings.set_sysctls.is_some(),
            inputs: Inputs::default(),
            probers: BTreeMap::new(),
            paths: BTreeMap::new(),
            news: Arc::default(),
            is_stale: true,
            transit: Arc::default(),
        })
    }

    pub fn key(&self) -> &SecretKey {
        &self.key
    }

    pub fn public_key(&self) -> PublicKey {
        self.public_key
    }

    /// As of the last [`Self::refresh`].
    pub fn transit(&self) -> &Arc<Transit> {
        &self.transit
    }

    pub fn set_inputs(&mut self, inputs: Inputs) {
        (self.inputs, self.is_stale) = (inputs, true);
    }

    /// Waits until a probe has found something new. It can be cancelled without loss.
    pub async fn changed(&mut self) {
        self.news.notified().await;
        self.is_stale = true;
    }

    /// The node has been cleaned up. Its paths are found out anew if it comes to enforce again.
    pub fn reset(&mut self) {
        self.probers.clear();
        self.paths.clear();
        self.memory.forget();
        (self.transit, self.is_stale) = (Arc::default(), true);
    }

    pub fn refresh(&mut self) {
        if !take(&mut self.is_stale) {
            return;
        }
        let (inputs, mut transit) = (self.inputs.clone(), Transit::default());
        self.memory.set_mode(inputs.roster.as_ref().map(|roster| roster.mode));
        match inputs.fabric.as_ref().and_then(|(plan, fabric)| Some((*plan, fabric, fabric.node(&self.node)?))) {
            Some((plan, fabric, own)) => {
                let neighbours =
                    Vec::from_iter(fabric.nodes.iter().filter(|far| must_reach(own, far, inputs.has_bridges)));
                transit.is_unprobed = !self.follow(plan, own, &neighbours);
                let mut bridged = BridgedAddresses::new(&inputs, fabric, own);
                for (far, path) in neighbours.into_iter().filter_map(|far| Some((far, self.paths.get(&far.name)?))) {
                    let mut neighbour = Neighbour { index: far.index, way: path.way(), ..Neighbour::default() };
                    if path.needs_tunnel() {
                        neighbour.peer = inputs.roster.as_ref().and_then(|roster| peer(own, far, roster));
                    }
                    if path.way() == Some(Way::Tunnel) {
                        neighbour.bridged = bridged.of(far, plan);
                    }
                    transit.neighbours.insert(far.name.clone(), neighbour);
                }
                if let Some(roster) = inputs.roster.as_ref().filter(|_| own.role() == Some(Role::Gateway)) {
                    transit.bridge_endpoints.clone_from(&roster.bridge_endpoints);
                    if !roster.lost_gateways.contains(&own.name) {
                        transit.orphaned_peers.clone_from(&roster.orphaned_peers);
                    }
                }
            }
            None => {
                self.probers.clear();
                self.paths.clear();
                self.memory.remember(Vec::new());
            }
        }
        transit.port = inputs.roster.as_ref().map_or(0, |roster| roster.port);
        if *self.transit != transit {
            self.transit = Arc::new(transit);
        }
    }

    /// Starts and stops probers, and takes in what they have found. Returns false if this node cannot probe.
    fn follow(&mut self, plan: AddressPlan, own: &Member, neighbours: &[&Member]) -> bool {
        self.memory.set_own_addresses(&own.addresses);
        let uplink = self.links.holding_any(&own.addresses).and_then(|link| self.links.by_index(link));
        let lacks_ipv6 = uplink.as_ref().is_some_and(|link| !sysctls::has_ipv6(&link.name));
        let mode = self.memory.mode();
        // Such a node has used IPv4 bridges since before there were probes, and goes on doing so.
        let is_direct = |far: &&Member| match mode {
            Some(TransitMode::Direct) => true,
            Some(TransitMode::WireGuard) => false,
            _ => self.memory.way_to(far) == Some(Way::Direct),
        };
        let can_probe =
            !(own.index.is_none() && lacks_ipv6 && !neighbours.is_empty() && neighbours.iter().all(is_direct));

        let (mut before, mut ways) = (take(&mut self.probers), Vec::new());
        self.paths.clear();
        for &far in neighbours {
            let remembered = self.memory.way_to(far);
            let path = match mode {
                _ if !can_probe => Path::new(Some(Way::Direct), false),
                None => Path::new(remembered, false),
                Some(mode) => {
                    let uplink = uplink.as_ref().map(|link| link.index);
                    let target = Target { plan, own: own.clone(), far: far.clone(), uplink, mode };
                    let prober = before.remove(&far.name).filter(|prober| *prober.target() == target);
                    let prober = prober.unwrap_or_else(|| self.start_probing(target, lacks_ipv6));
                    self.probers.entry(far.name.clone()).or_insert(prober).path()
                }
            };
            // A tunnel that has never answered says nothing of the network.
            let is_known = |way: &Way| *way == Way::Direct || path.has_answered() || remembered == Some(*way);
            ways.extend(path.way().filter(is_known).map(|way| (far, way)));
            self.paths.insert(far.name.clone(), path);
        }
        self.memory.remember(ways);
        can_probe
    }

    fn start_probing(&mut self, target: Target, lacks_ipv6: bool) -> Prober {
        let way = match target.mode {
            TransitMode::Direct => Some(Way::Direct),
            TransitMode::WireGuard => Some(Way::Tunnel),
            TransitMode::Auto => match self.memory.way_to(&target.far) {
                None if (lacks_ipv6 && !self.sets_sysctls) || self.is_behind_a_router(&target) => Some(Way::Tunnel),
                remembered => remembered,
            },
        };
        let path = Path::new(way, target.mode != TransitMode::Direct);
        Prober::start(target, path, Arc::clone(&self.news))
    }

    /// Such a node is never tried directly. Whatever answered in its place would be another machine.
    fn is_behind_a_router(&mut self, target: &Target) -> bool {
        let Some(uplink) = target.uplink.filter(|_| !target.far.addresses.is_empty()) else { return false };
        let mut routes = target.far.addresses.iter().filter_map(|&address| self.links.route_to(address));
        !routes.any(|route| route.link == uplink && route.gateway.is_none())
    }

    /// The gateways' come first. A path between two web nodes counts only if `has_listener` says so
    /// of either end's index, so that a web node that joins makes no other write its report.
    pub fn unanswered(&self, tunnel_error: Option<&str>, has_listener: impl Fn(u16) -> bool) -> Vec<UnansweredPath> {
        let Some((_, fabric)) = &self.inputs.fabric else { return Vec::new() };
        let is_excused = |node: &str| self.inputs.roster.as_ref().is_some_and(|roster| roster.excused.contains(node));
        let is_destination = |node: &str| {
            fabric.node(node).is_some_and(|it| it.role() != Some(Role::Web) || it.index.is_some_and(&has_listener))
        };
        let mut unanswered = Vec::new();
        for (node, path) in &self.paths {
            // The device may still answer probes after a change of its peers has failed.
            let has_failed = tunnel_error.is_some() && path.way() == Some(Way::Tunnel);
            let Some(state) = (if has_failed { Some(PathState::Unreachable) } else { path.state() }) else { continue };
            if !is_excused(node) && (is_destination(&self.node) || is_destination(node)) {
                let message =
                    if state == PathState::Probing { String::new() } else { self.explain(node, path, tunnel_error) };
                unanswered.push(UnansweredPath { node: node.clone(), state, message });
            }
        }
        unanswered.sort_by_key(|path| std::cmp::Reverse(fabric.node(&path.node).and_then(|it| it.index)));
        unanswered
    }

    /// `CAUSE: REMEDY`
    fn explain(&self, node: &str, path: &Path, tunnel_error: Option<&str>) -> String {
        let tunnel = format!("WireGuard on UDP port {}", self.transit.port);
        let has_peer = self.transit.neighbours.get(node).is_some_and(|neighbour| neighbour.peer.is_some());
        if !path.needs_tunnel() {
            format!(
                "{node} does not answer directly: mend the network, or set the chart's transit to auto for {tunnel}"
            )
        } else if !has_peer {
            format!("{node} needs {tunnel}, and has no address or no key of its own: see its daemon's log")
        } else if let Some(error) = tunnel_error {
            format!("{node} needs {tunnel}, which is down here ({error}): see the daemon's log")
        } else {
            let directly = if path.way() == Some(Way::Tunnel) { "" } else { "directly or " };
            format!(
                "{node} does not answer {directly}through {tunnel}: let the two nodes reach each other on that port"
            )
        }
    }
}
