//! The kernel's WireGuard, over generic netlink. The device outlives the daemon, and so do its sessions.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use postern_policy::{Cidr, PublicKey, SecretKey};

use super::{Device, DevicePeer, Observed, Peer};
use crate::netlink::{self, Attributes, NETLINK_GENERIC, Socket, Writer, octets};

/// `enum wgdevice_attribute`.
mod device {
    pub const NAME: u16 = 2;
    pub const PRIVATE_KEY: u16 = 3;
    pub const PUBLIC_KEY: u16 = 4;
    pub const PORT: u16 = 6;
    pub const PEERS: u16 = 8;
}

/// `enum wgpeer_attribute`, and `enum wgpeer_flag`.
mod peer {
    pub const PUBLIC_KEY: u16 = 1;
    pub const PRESHARED_KEY: u16 = 2;
    pub const FLAGS: u16 = 3;
    pub const ENDPOINT: u16 = 4;
    pub const KEEPALIVE: u16 = 5;
    pub const HANDSHAKE: u16 = 6;
    pub const ALLOWED: u16 = 9;
    pub const REMOVE: u32 = 1;
    pub const REPLACE_ALLOWED: u32 = 2;
}

/// `enum wgallowedip_attribute`.
mod allowed {
    pub const FAMILY: u16 = 1;
    pub const ADDRESS: u16 = 2;
    pub const PREFIX_LEN: u16 = 3;
}

const GET: u8 = 0;
const SET: u8 = 1;
/// Of both WireGuard's family and the controller's.
const VERSION: u8 = 1;

// The controller of generic netlink, which knows each family's number.
const GENL_ID_CTRL: u16 = 16;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;

/// An attribute holds 64 KiB, and a range takes up to 40 bytes.
const MAX_RANGES_IN_A_MESSAGE: usize = 1500;

const AF_INET: u16 = 2;
const AF_INET6: u16 = 10;

pub struct KernelDevice {
    socket: Socket,
    family: u16,
    name: &'static str,
}

impl KernelDevice {
    pub fn open(name: &'static str) -> anyhow::Result<Self> {
        let mut socket = Socket::open(NETLINK_GENERIC)?;
        // `CTRL_CMD_GETFAMILY` of `GENL_ID_CTRL` takes a name in attribute 2, and answers with a number in 1.
        let mut family = None;
        let request =
            Writer::body([CTRL_CMD_GETFAMILY, VERSION, 0, 0], |body| body.text(CTRL_ATTR_FAMILY_NAME, "wireguard"));
        socket.request(GENL_ID_CTRL, 0, &request, |payload| {
            family = Attributes::after_header(payload).array(CTRL_ATTR_FAMILY_ID).map(u16::from_ne_bytes)
        })?;
        Ok(Self { socket, family: family.context("the kernel has no WireGuard")?, name })
    }

    fn body(&self, command: u8, attributes: impl FnOnce(&mut Writer)) -> Vec<u8> {
        Writer::body([command, VERSION, 0, 0], |body| {
            body.text(device::NAME, self.name);
            attributes(body);
        })
    }

    fn set(&mut self, attributes: impl FnOnce(&mut Writer)) -> anyhow::Result<()> {
        Ok(self.socket.request(self.family, 0, &self.body(SET, attributes), |_| {})?)
    }

    fn set_peer(&mut self, key: &PublicKey, flags: u32, attributes: impl FnOnce(&mut Writer)) -> anyhow::Result<()> {
        self.set(|body| {
            body.nest(device::PEERS, |peers| {
                peers.nest(0, |entry| {
                    entry.put(peer::PUBLIC_KEY, &key.0);
                    entry.put(peer::FLAGS, &flags.to_ne_bytes());
                    attributes(entry);
                });
            });
        })
    }
}

impl Device for KernelDevice {
    fn observe(&mut self) -> anyhow::Result<Observed> {
        let mut observed = Observed::default();
        let parts = self.socket.dump(self.family, &self.body(GET, |_| {}), |payload, parts| {
            let found = Attributes::after_header(payload);
            observed.public_key = found.array(device::PUBLIC_KEY).map(PublicKey).or(observed.public_key);
            observed.port = found.array(device::PORT).map_or(observed.port, u16::from_ne_bytes);
            parts.extend(found.get(device::PEERS).unwrap_or_default().iter().filter_map(|(_, found)| entry(found)));
        })?;
        // A peer with many ranges goes on in the next message.
        for part in parts {
            match observed.peers.last_mut().filter(|last| last.key == part.key) {
                Some(last) => last.peer.allowed = last.peer.allowed.iter().chain(part.peer.allowed.iter()).collect(),
                None => observed.peers.push(part),
            }
        }
        Ok(observed)
    }

    fn configure(&mut self, key: &SecretKey, port: u16) -> anyhow::Result<()> {
        self.set(|body| {
            body.put(device::PRIVATE_KEY, &key.bytes());
            body.put(device::PORT, &port.to_ne_bytes());
        })
    }

    fn update(&mut self, removed: &[PublicKey], set: Vec<DevicePeer>) -> anyhow::Result<()> {
        removed.iter().try_for_each(|key| self.set_peer(key, peer::REMOVE, |_| {}))?;
        for entry in &set {
            let ranges = Vec::from_iter(entry.peer.allowed.iter());
            let mut chunks = ranges.chunks(MAX_RANGES_IN_A_MESSAGE);
            self.set_peer(&entry.key, peer::REPLACE_ALLOWED, |body| {
                write_entry(body, entry);
                write_allowed(body, chunks.next().unwrap_or_default());
            })?;
            chunks.try_for_each(|more| self.set_peer(&entry.key, 0, |body| write_allowed(body, more)))?;
        }
        Ok(())
    }

    fn implementation(&self) -> &'static str {
        "kernel"
    }
}

fn family(address: IpAddr) -> [u8; 2] {
    if address.is_ipv4() { AF_INET } else { AF_INET6 }.to_ne_bytes()
}

fn write_entry(body: &mut Writer, entry: &DevicePeer) {
    body.put(peer::PRESHARED_KEY, &entry.preshared.as_ref().map_or([0; 32], SecretKey::bytes));
    body.put(peer::KEEPALIVE, &entry.keepalive.unwrap_or(0).to_ne_bytes());
    if let Some(endpoint) = entry.peer.endpoint {
        // `struct sockaddr_in`, or `struct sockaddr_in6` with no flow label and no scope.
        let (before, after): (&[u8], &[u8]) = if endpoint.is_ipv4() { (&[], &[0; 8]) } else { (&[0; 4], &[0; 4]) };
        let (family, port) = (family(endpoint.ip()), endpoint.port().to_be_bytes());
        body.put(peer::ENDPOINT, &[&family, &port, before, &octets(endpoint.ip()), after].concat());
    }
}

fn write_allowed(body: &mut Writer, ranges: &[Cidr]) {
    body.nest(peer::ALLOWED, |list| {
        for range in ranges {
            list.nest(0, |item| {
                item.put(allowed::FAMILY, &family(range.first()));
                item.put(allowed::ADDRESS, &octets(range.first()));
                item.put(allowed::PREFIX_LEN, &[range.prefix_len()]);
            });
        }
    });
}

fn entry(found: Attributes<'_>) -> Option<DevicePeer> {
    let range = |(_, item): (u16, Attributes<'_>)| {
        Cidr::around(netlink::address(item.get(allowed::ADDRESS)?.0)?, item.array::<1>(allowed::PREFIX_LEN)?[0])
    };
    let endpoint = found.get(peer::ENDPOINT).and_then(|Attributes(bytes)| {
        let address = netlink::address(bytes.get(8..24).or_else(|| bytes.get(4..8))?)?;
        Some(SocketAddr::new(address, u16::from_be_bytes([bytes[2], bytes[3]])))
    });
    let handshake = found.array(peer::HANDSHAKE).map(u64::from_ne_bytes).filter(|&seconds| seconds > 0);
    Some(DevicePeer {
        key: PublicKey(found.array(peer::PUBLIC_KEY)?),
        peer: Peer {
            allowed: found.get(peer::ALLOWED).unwrap_or_default().iter().filter_map(range).collect(),
            endpoint,
        },
        preshared: found.array(peer::PRESHARED_KEY).filter(|key| *key != [0; 32]).map(SecretKey::new),
        keepalive: found.array(peer::KEEPALIVE).map(u16::from_ne_bytes).filter(|&seconds| seconds > 0),
        handshake: handshake.map(|seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)),
    })
}
