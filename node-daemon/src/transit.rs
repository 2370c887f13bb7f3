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

use postern_crds::internal::{BridgedPods, Fabric, TransitMode, TransitRoster};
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
use crate::settings::Folders;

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
    pub fn open(node: &str, folders: &Folders) -> io::Result<Self> {
        let key = key::load_or_create(&folders.transit_key(), node);
        Ok(Self {
            node: node.to_owned(),
            memory: Memory::load(folders),
            public_key: key.public_key(),
            key,
            links: Links::open()?,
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
        let inputs = self.inputs.clone();
        let own = inputs.fabric.as_ref().and_then(|(plan, fabric)| Some((*plan, fabric, fabric.node(&self.node)?)));
        let (mut transit, mut before, mut ways) = (Transit::default(), take(&mut self.probers), Vec::new());
        self.memory.set_mode(inputs.roster.as_ref().map(|roster| roster.mode));
        self.paths.clear();
        if let Some((plan, fabric, own)) = own {
            let uplink = self.links.holding_any(&own.addresses);
            let mut bridged = BridgedAddresses::new(&inputs, fabric, own);
            for far in fabric.nodes.iter().filter(|far| must_reach(own, far, inputs.has_bridges)) {
                let target =
                    self.memory.mode().map(|mode| Target { plan, own: own.clone(), far: far.clone(), uplink, mode });
                let prober = target.map(|target| match before.remove(&far.name) {
                    Some(prober) if *prober.target() == target => prober,
                    _ => self.start_probing(target),
                });
                let path = prober.as_ref().map_or_else(|| Path::new(self.memory.way_to(far), false), Prober::path);
                let mut neighbour = Neighbour { index: far.index, way: path.way(), ..Neighbour::default() };
                if path.needs_tunnel() {
                    neighbour.peer = inputs.roster.as_ref().and_then(|roster| peer(own, far, roster));
                }
                if path.way() == Some(Way::Tunnel) {
                    neighbour.bridged = bridged.of(far, plan);
                }
                ways.extend(path.way().map(|way| (far, way)));
                transit.neighbours.insert(far.name.clone(), neighbour);
                self.paths.insert(far.name.clone(), path);
                self.probers.extend(prober.map(|prober| (far.name.clone(), prober)));
            }
        }
        self.memory.remember(ways);
        if let Some(roster) = &inputs.roster {
            transit.port = roster.port;
            if own.is_some_and(|(_, _, own)| own.role() == Some(Role::Gateway)) {
                transit.bridge_endpoints.clone_from(&roster.bridge_endpoints);
                transit.orphaned_peers.clone_from(&roster.orphaned_peers);
            }
        }
        if *self.transit != transit {
            self.transit = Arc::new(transit);
        }
    }

    fn start_probing(&mut self, target: Target) -> Prober {
        let way = match target.mode {
            TransitMode::Direct => Some(Way::Direct),
            TransitMode::WireGuard => Some(Way::Tunnel),
            TransitMode::Auto => match self.memory.way_to(&target.far) {
                None if !self.may_be_direct(&target) => Some(Way::Tunnel),
                remembered => remembered,
            },
        };
        let path = Path::new(way, target.mode != TransitMode::Direct);
        Prober::start(target, path, Arc::clone(&self.news))
    }

    /// A node behind a router is never tried directly. Whatever answered in its place would be another machine.
    fn may_be_direct(&mut self, target: &Target) -> bool {
        let Some(uplink) = target.uplink.and_then(|link| self.links.by_index(link)) else { return false };
        let mut routes = target.far.addresses.iter().filter_map(|&address| self.links.route_to(address));
        routes.any(|route| route.link == uplink.index && route.gateway.is_none()) && sysctls::has_ipv6(&uplink.name)
    }

    /// Those to nodes that are Ready, the gateways' first. A path between two web nodes counts only if `has_listener` says so
    /// of either end's index, so that a web node that joins makes no other write its report.
    pub fn unanswered(&self, tunnel_error: Option<&str>, has_listener: impl Fn(u16) -> bool) -> Vec<UnansweredPath> {
        let Some((_, fabric)) = &self.inputs.fabric else { return Vec::new() };
        let is_ready = |node: &str| self.inputs.roster.as_ref().is_none_or(|roster| !roster.not_ready.contains(node));
        let is_destination = |node: &str| {
            fabric.node(node).is_some_and(|it| it.role() != Some(Role::Web) || it.index.is_some_and(&has_listener))
        };
        let mut unanswered = Vec::new();
        for (node, path) in &self.paths {
            let Some(state) = path.state() else { continue };
            if is_ready(node) && (is_destination(&self.node) || is_destination(node)) {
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
