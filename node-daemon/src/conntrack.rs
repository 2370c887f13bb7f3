//! The kernel's table of connections.

use std::io;
use std::net::{IpAddr, SocketAddr};

use netlink_packet_core::NLM_F_DUMP;
use nix::errno::Errno;

use crate::labels;
use crate::netlink::{self, Attributes, NETLINK_NETFILTER, Socket, Writer};
use crate::world::Identity;

/// `IPCTNL_MSG_CT_NEW`, which without `NLM_F_CREATE` only updates, and `IPCTNL_MSG_CT_GET`.
const UPDATE: u16 = 1 << 8;
const LIST: u16 = 1 << 8 | 1;

/// `enum ctattr_type`, and those nested in a tuple.
mod attribute {
    pub const ORIGINAL: u16 = 1;
    pub const REPLY: u16 = 2;
    pub const ZONE: u16 = 18;
    pub const LABELS: u16 = 22;
    pub const LABELS_MASK: u16 = 23;
    pub const ADDRESSES: u16 = 1;
    pub const TRANSPORT: u16 = 2;
    pub const TUPLE_ZONE: u16 = 3;
}

/// A tracked connection. A protocol without ports has port 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    pub protocol: u8,
    pub source: SocketAddr,
    pub dialled: SocketAddr,
    pub delivered: SocketAddr,
    pub labels: u128,
}

impl Flow {
    /// `None` for an entry in another zone than the default one. Those are other programs', such as OVN's, which keeps
    /// data of its own in the same bits of the labels.
    fn parse(entry: Attributes<'_>) -> Option<Self> {
        let in_tuples = [attribute::ORIGINAL, attribute::REPLY].map(|side| entry.get(side)?.get(attribute::TUPLE_ZONE));
        if entry.get(attribute::ZONE).is_some() || in_tuples.iter().any(Option::is_some) {
            return None;
        }
        let (protocol, source, dialled) = tuple(entry.get(attribute::ORIGINAL)?)?;
        let (_, delivered, _) = tuple(entry.get(attribute::REPLY)?)?;
        let labels = entry.array(attribute::LABELS).map_or(0, u128::from_ne_bytes);
        Some(Self { protocol, source, dialled, delivered, labels })
    }

    /// Who opened it, if that was a caller on this node.
    pub fn opener(&self) -> Identity {
        labels::stamped_uid(self.labels).map_or(Identity::Address(self.source.ip()), Identity::User)
    }

    pub fn destinations(&self) -> [IpAddr; 2] {
        [self.dialled.ip(), self.delivered.ip()]
    }
}

/// The protocol, the source and the destination.
fn tuple(tuple: Attributes<'_>) -> Option<(u8, SocketAddr, SocketAddr)> {
    let (addresses, transport) = (tuple.get(attribute::ADDRESSES)?, tuple.get(attribute::TRANSPORT)?);
    let end = |ipv4: u16, ipv6: u16, port: u16| {
        let address = netlink::address(addresses.get(ipv4).or_else(|| addresses.get(ipv6))?.0)?;
        Some(SocketAddr::new(address, transport.array(port).map_or(0, u16::from_be_bytes)))
    };
    Some((transport.array::<1>(1)?[0], end(1, 3, 2)?, end(2, 4, 3)?))
}

pub struct Conntrack(Socket);

impl Conntrack {
    pub fn open() -> io::Result<Self> {
        Socket::open(NETLINK_NETFILTER).map(Self)
    }

    pub fn for_each(&mut self, mut each: impl FnMut(&Flow)) -> io::Result<()> {
        self.set_label(0, |flow| {
            each(flow);
            false
        })
        .map(drop)
    }

    /// Gives each connection the label `bit` if `wanted` says so, and takes it away if not. Returns how many got it.
    pub fn set_label(&mut self, bit: u128, mut wanted: impl FnMut(&Flow) -> bool) -> io::Result<u64> {
        let mut updates = Vec::new();
        self.0.request(LIST, NLM_F_DUMP, &Writer::netfilter(0, 0, |_| {}), |payload| {
            let entry = Attributes::after_header(payload);
            let Some(flow) = Flow::parse(entry) else { return };
            let bits = if wanted(&flow) { bit } else { 0 };
            if flow.labels & bit != bits {
                let update = Writer::netfilter(payload[0], 0, |body| {
                    body.nest(attribute::ORIGINAL, |tuple| {
                        tuple.raw(entry.get(attribute::ORIGINAL).unwrap_or_default().0)
                    });
                    body.put(attribute::LABELS, &bits.to_ne_bytes());
                    body.put(attribute::LABELS_MASK, &bit.to_ne_bytes());
                });
                updates.push((update, bits != 0));
            }
        })?;
        let mut labelled = 0;
        for (update, sets) in updates {
            match self.0.request(UPDATE, 0, &update, |_| {}) {
                Ok(()) => labelled += u64::from(sets),
                // It has ended, or is too old to carry labels, in which case the rules judge each of its packets.
                Err(error)
                    if matches!(error.raw_os_error().map(Errno::from_raw), Some(Errno::ENOENT | Errno::ENOSPC)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(labelled)
    }
}
