//! One WireGuard device, kept equal to what is wanted by the smallest changes, so that sessions are not disturbed.

mod kernel;
mod last_endpoints;
mod userspace;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use netlink_packet_route::link::InfoKind;
use nix::errno::Errno;
use postern_crds::internal::Endpoints;
use postern_policy::gateway::GatewaySecret;
use postern_policy::{CidrList, PublicKey, SecretKey};

use self::last_endpoints::LastEndpoints;
use super::links::Links;

/// Seconds between the packets that keep a path open to an endpoint that we dial.
const KEEPALIVE: u16 = 25;
/// After this long without a handshake a session is dead, and where it was last seen means nothing.
const SESSION: Duration = Duration::from_secs(180);
/// A peer that has shaken hands this recently has found its way here by itself.
const JUST_NOW: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Implementation {
    /// The kernel's where it has one
    Auto,
    Kernel,
    Userspace,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub allowed: CidrList,
    /// Where to dial it, or where it was last seen.
    pub endpoint: Option<SocketAddr>,
}

impl Peer {
    /// One that dials in.
    pub fn at(allowed: CidrList) -> Self {
        Self { allowed, endpoint: None }
    }
}

#[derive(Debug, PartialEq)]
pub struct Wanted {
    pub key: SecretKey,
    pub port: u16,
    pub mtu: u32,
    pub peers: BTreeMap<PublicKey, Peer>,
    /// What each peer's preshared key follows from.
    pub preshared: Option<GatewaySecret>,
}

/// A peer as a device has it, or is to have it.
#[derive(Debug)]
struct DevicePeer {
    key: PublicKey,
    /// Setting no endpoint leaves the one that is there.
    peer: Peer,
    preshared: Option<SecretKey>,
    keepalive: Option<u16>,
    handshake: Option<SystemTime>,
}

impl DevicePeer {
    fn has_shaken_hands_within(&self, period: Duration) -> bool {
        self.handshake.is_some_and(|time| time.elapsed().unwrap_or_default() < period)
    }
}

#[derive(Debug, Default)]
struct Observed {
    public_key: Option<PublicKey>,
    port: u16,
    peers: Vec<DevicePeer>,
}

trait Device {
    fn observe(&mut self) -> anyhow::Result<Observed>;
    fn configure(&mut self, key: &SecretKey, port: u16) -> anyhow::Result<()>;
    fn update(&mut self, removed: &[PublicKey], set: Vec<DevicePeer>) -> anyhow::Result<()>;
    fn implementation(&self) -> &'static str;
}

pub struct Tunnel {
    name: &'static str,
    choice: Implementation,
    device: Option<Box<dyn Device + Send>>,
    /// What was last put in place without a failure.
    applied: Option<Wanted>,
    handshakes: Vec<(PublicKey, SystemTime)>,
    last_endpoints: LastEndpoints,
    /// The peers of gateways that are lost, and those of them that are still to be called.
    orphans: Endpoints,
    uncalled_orphans: Endpoints,
    peer_changes: u64,
}

impl Tunnel {
    pub fn new(name: &'static str, choice: Implementation) -> Self {
        Self {
            name,
            choice,
            device: None,
            applied: None,
            handshakes: Vec::new(),
            last_endpoints: LastEndpoints::default(),
            orphans: Endpoints::new(),
            uncalled_orphans: Endpoints::new(),
            peer_changes: 0,
        }
    }

    /// Shares with the next daemon where peers were last seen.
    pub fn remember_in(&mut self, file: PathBuf) {
        self.last_endpoints = LastEndpoints::load(file);
    }

    pub fn implementation(&self) -> Option<&'static str> {
        self.device.as_ref().map(|device| device.implementation())
    }

    pub fn handshakes(&self) -> impl Iterator<Item = (PublicKey, SystemTime)> {
        self.handshakes.iter().copied()
    }

    pub fn has_peer(&self, key: &PublicKey) -> bool {
        self.applied.as_ref().is_some_and(|applied| applied.peers.contains_key(key))
    }

    pub fn last_endpoints(&self) -> impl Iterator<Item = (PublicKey, SocketAddr)> {
        self.last_endpoints.iter()
    }

    /// How often a peer was added, changed or removed.
    pub fn peer_changes(&self) -> u64 {
        self.peer_changes
    }

    /// Where to call peers that this device has never seen.
    pub fn note_seen_elsewhere(&mut self, endpoints: &Endpoints) {
        self.last_endpoints.set_seen_elsewhere(endpoints);
    }

    /// Has the next sync call those of these peers that are new. Each would need 15 seconds to notice that its gateway is lost.
    pub fn take_over(&mut self, orphans: &Endpoints) {
        let known = std::mem::replace(&mut self.orphans, orphans.clone());
        self.uncalled_orphans.extend(orphans.iter().filter(|(key, _)| !known.contains_key(key)));
    }

    pub fn remove(&mut self, links: &mut Links) -> anyhow::Result<()> {
        (self.device, self.applied, self.handshakes) = (None, None, Vec::new());
        links.remove_ours(self.name).with_context(|| format!("removing {}", self.name))
    }

    /// Returns the device's index.
    pub fn sync(&mut self, links: &mut Links, wanted: Wanted, thorough: bool) -> anyhow::Result<u32> {
        self.try_sync(links, wanted, thorough).with_context(|| format!("setting up {}", self.name))
    }

    fn try_sync(&mut self, links: &mut Links, wanted: Wanted, thorough: bool) -> anyhow::Result<u32> {
        let mut before = self.applied.take();
        if links.by_name(self.name).is_none() {
            self.device = None;
        }
        let mut device = match self.device.take() {
            Some(device) => device,
            None => self.open(links, wanted.mtu).inspect(|_| before = None)?,
        };
        let result = self
            .drop_orphans(device.as_mut(), before.is_none())
            .and_then(|has_dropped| self.converge(device.as_mut(), &wanted, before.as_ref(), thorough || has_dropped));
        self.device = Some(device);
        result?;
        let link = links.by_name(self.name).context("it is gone again")?;
        links.bring_up(&link, wanted.mtu)?;
        self.applied = Some(wanted);
        Ok(link.index)
    }

    fn open(&self, links: &mut Links, mtu: u32) -> anyhow::Result<Box<dyn Device + Send>> {
        let created = match (links.by_name(self.name), self.choice) {
            (Some(link), _) if !link.ours => bail!("a device of that name exists that Postern did not make"),
            (_, Implementation::Userspace) => links.remove_ours(self.name).and(Err(Errno::EOPNOTSUPP.into())),
            (Some(_), _) => Ok(()),
            (None, _) => links.create(self.name, InfoKind::Wireguard),
        };
        match created {
            Ok(()) => Ok(Box::new(kernel::KernelDevice::open(self.name)?)),
            Err(error)
                if error.raw_os_error() == Some(Errno::EOPNOTSUPP as i32) && self.choice != Implementation::Kernel =>
            {
                Ok(Box::new(userspace::Userspace::start(self.name, mtu)?))
            }
            Err(error) => Err(error).context("creating a device of the kernel's WireGuard"),
        }
    }

    /// Takes the orphans off the device, with any old session that it has with them, so that they are added again and called
    /// back. A new daemon cannot tell how long they have been orphans, and leaves every live session alone.
    fn drop_orphans(&mut self, device: &mut dyn Device, is_first_sync: bool) -> anyhow::Result<bool> {
        if self.uncalled_orphans.is_empty() {
            return Ok(false);
        }
        let recently = if is_first_sync { SESSION } else { JUST_NOW };
        let (mut orphans, mut dropped) = (std::mem::take(&mut self.uncalled_orphans), Vec::new());
        for peer in device.observe()?.peers {
            if peer.has_shaken_hands_within(recently) {
                orphans.remove(&peer.key);
            } else if orphans.contains_key(&peer.key) {
                dropped.push(peer.key);
            }
        }
        self.last_endpoints.adopt(orphans);
        device.update(&dropped, Vec::new()).map(|()| true)
    }

    fn converge(
        &mut self,
        device: &mut dyn Device,
        wanted: &Wanted,
        before: Option<&Wanted>,
        thorough: bool,
    ) -> anyhow::Result<()> {
        let same_device = |before: &&Wanted| (&before.key, before.port) == (&wanted.key, wanted.port);
        let is_news = |key: &PublicKey, peer: &Peer| before.and_then(|before| before.peers.get(key)) != Some(peer);
        let (removed, set): (Vec<PublicKey>, Vec<DevicePeer>) = match before.filter(same_device) {
            Some(before) if !thorough => (
                before.peers.keys().filter(|key| !wanted.peers.contains_key(key)).copied().collect(),
                wanted
                    .peers
                    .iter()
                    .filter(|(key, peer)| is_news(key, peer))
                    .map(|(key, peer)| wanted.entry(key, peer))
                    .map(|entry| {
                        if before.peers.contains_key(&entry.key) { entry } else { self.last_endpoints.call_back(entry) }
                    })
                    .collect(),
            ),
            _ => {
                let observed = device.observe()?;
                if (observed.public_key, observed.port) != (Some(wanted.key.public_key()), wanted.port) {
                    device.configure(&wanted.key, wanted.port)?;
                }
                self.last_endpoints.note(&observed.peers);
                self.handshakes =
                    observed.peers.iter().filter_map(|entry| Some((entry.key, entry.handshake?))).collect();
                let mut present: BTreeMap<PublicKey, DevicePeer> =
                    observed.peers.into_iter().map(|entry| (entry.key, entry)).collect();
                let set = wanted.peers.iter().filter_map(|(key, peer)| {
                    let redial = before.is_some() && is_news(key, peer);
                    let (entry, present) = (wanted.entry(key, peer), present.remove(key));
                    let has_answered = present.as_ref().is_some_and(|present| present.handshake.is_some());
                    correction(if has_answered { entry } else { self.last_endpoints.call_back(entry) }, present, redial)
                });
                let set = set.collect();
                (present.into_keys().collect(), set)
            }
        };
        if removed.is_empty() && set.is_empty() {
            return Ok(());
        }
        if !removed.is_empty() && !thorough {
            self.last_endpoints.note(&device.observe()?.peers);
        }
        self.peer_changes += (removed.len() + set.len()) as u64;
        tracing::info!(device = self.name, removed = removed.len(), set = set.len(), "changing peers");
        device.update(&removed, set)
    }
}

impl Wanted {
    fn entry(&self, key: &PublicKey, peer: &Peer) -> DevicePeer {
        let preshared = self.preshared.as_ref().map(|secret| secret.preshared_key(key));
        DevicePeer {
            key: *key,
            peer: peer.clone(),
            preshared,
            keepalive: peer.endpoint.map(|_| KEEPALIVE),
            handshake: None,
        }
    }
}

/// What to set, if `present` is not as `wanted`. The endpoint of a live session is where the peer really is, and is
/// replaced only with `redial`.
fn correction(mut wanted: DevicePeer, present: Option<DevicePeer>, redial: bool) -> Option<DevicePeer> {
    let Some(present) = present else { return Some(wanted) };
    let alive = present.has_shaken_hands_within(SESSION);
    wanted.peer.endpoint.take_if(|endpoint| present.peer.endpoint == Some(*endpoint) || (alive && !redial));
    let same = (&wanted.peer.allowed, &wanted.preshared, wanted.keepalive)
        == (&present.peer.allowed, &present.preshared, present.keepalive);
    (!same || wanted.peer.endpoint.is_some()).then_some(wanted)
}
