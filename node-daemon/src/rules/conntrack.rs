//! The kernel's table of connections.

mod seed;

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use netlink_packet_core::NLM_F_DUMP;
use nix::errno::Errno;

use crate::netlink::packet::{ECHO_REQUEST_V4, ECHO_REQUEST_V6};
use crate::netlink::{self, Attributes, NETLINK_NETFILTER, Socket, Writer};
use crate::rules::applied::Identity;
use crate::rules::labels;

/// `IPCTNL_MSG_CT_NEW`, which without `NLM_F_CREATE` only updates, and `IPCTNL_MSG_CT_GET`.
const NFNL_SUBSYS_CTNETLINK: u16 = 1;
const IPCTNL_MSG_CT_NEW: u16 = 0;
const IPCTNL_MSG_CT_GET: u16 = 1;
const IPCTNL_MSG_CT_GET_STATS: u16 = 5;
const UPDATE: u16 = NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_NEW;
const LIST: u16 = NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET;
const COUNT: u16 = NFNL_SUBSYS_CTNETLINK << 8 | IPCTNL_MSG_CT_GET_STATS;
const CTA_STATS_GLOBAL_ENTRIES: u16 = 1;
const ANY_FAMILY: u8 = 0;
const IPV4: u8 = 2;
const IPV6: u8 = 10;
/// For each source the kernel walks its whole table. About this many walks take as long as one listing of it all.
const MAX_FILTERED_SOURCES: usize = 6;

/// `enum ctattr_type`, and those nested in a tuple or a filter.
mod attribute {
    pub const ORIGINAL: u16 = 1;
    pub const REPLY: u16 = 2;
    pub const ZONE: u16 = 18;
    pub const LABELS: u16 = 22;
    pub const LABELS_MASK: u16 = 23;
    pub const FILTER: u16 = 25;
    pub const ADDRESSES: u16 = 1;
    pub const TRANSPORT: u16 = 2;
    pub const TUPLE_ZONE: u16 = 3;
    pub const IPV4_SOURCE: u16 = 1;
    pub const IPV4_DESTINATION: u16 = 2;
    pub const IPV6_SOURCE: u16 = 3;
    pub const IPV6_DESTINATION: u16 = 4;

    // Within `TRANSPORT`.
    pub const PROTOCOL: u16 = 1;
    pub const SOURCE_PORT: u16 = 2;
    pub const DESTINATION_PORT: u16 = 3;
    pub const ICMP_TYPE: u16 = 5;
    pub const ICMPV6_TYPE: u16 = 8;
    pub const ORIGINAL_FLAGS: u16 = 1;
    pub const BY_SOURCE: u32 = 1;
}

/// A tracked connection. A protocol without ports has port 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    pub protocol: u8,
    /// Whether an ICMP echo request opened it.
    pub is_echo: bool,
    pub source: SocketAddr,
    pub dialled: SocketAddr,
    pub delivered: SocketAddr,
    pub labels: u128,
}

/// A flow, with the tuple by which the kernel finds it again.
pub struct ConntrackEntry {
    pub flow: Flow,
    original: Box<[u8]>,
}

impl Flow {
    /// `None` for an entry in another zone than the default one. Those are other programs', such as OVN's, which keeps
    /// data of its own in the same bits of the labels.
    fn parse(entry: Attributes<'_>) -> Option<(Self, Attributes<'_>)> {
        let (mut original, mut reply, mut labels) = (None, None, 0);
        for (kind, value) in entry.iter() {
            match kind {
                attribute::ORIGINAL => original = Some(value),
                attribute::REPLY => reply = Some(value),
                attribute::LABELS => labels = u128::from_ne_bytes(*value.0.first_chunk()?),
                attribute::ZONE => return None,
                _ => {}
            }
        }
        let (protocol, source, dialled) = tuple(original?)?;
        let (_, delivered, _) = tuple(reply?)?;
        let transport = original?.get(attribute::TRANSPORT)?;
        let is_echo = transport.array(attribute::ICMP_TYPE) == Some([ECHO_REQUEST_V4])
            || transport.array(attribute::ICMPV6_TYPE) == Some([ECHO_REQUEST_V6]);
        Some((Self { protocol, is_echo, source, dialled, delivered, labels }, original?))
    }

    /// Who opened it, if that was a caller on this node.
    pub fn opener(&self) -> Identity {
        labels::stamped_uid(self.labels).map_or(Identity::Address(self.source.ip()), Identity::User)
    }

    pub fn destinations(&self) -> [IpAddr; 2] {
        [self.dialled.ip(), self.delivered.ip()]
    }
}

/// The protocol, the source and the destination. `None` in another zone.
fn tuple(tuple: Attributes<'_>) -> Option<(u8, SocketAddr, SocketAddr)> {
    if tuple.get(attribute::TUPLE_ZONE).is_some() {
        return None;
    }
    let (addresses, transport) = (tuple.get(attribute::ADDRESSES)?, tuple.get(attribute::TRANSPORT)?);
    let end = |ipv4: u16, ipv6: u16, port: u16| {
        let address = netlink::address(addresses.get(ipv4).or_else(|| addresses.get(ipv6))?.0)?;
        Some(SocketAddr::new(address, transport.array(port).map_or(0, u16::from_be_bytes)))
    };
    let source = end(attribute::IPV4_SOURCE, attribute::IPV6_SOURCE, attribute::SOURCE_PORT)?;
    let destination = end(attribute::IPV4_DESTINATION, attribute::IPV6_DESTINATION, attribute::DESTINATION_PORT)?;
    let [protocol] = transport.array(attribute::PROTOCOL)?;
    Some((protocol, source, destination))
}

fn family(address: IpAddr) -> u8 {
    if address.is_ipv4() { IPV4 } else { IPV6 }
}

pub struct Conntrack {
    socket: Socket,
    /// Whether the kernel filters by an IPv6 source, once that was tried. Some have the test the wrong way round.
    filters_ipv6: Option<bool>,
    /// It sends the datagram of that trial to itself. Without IPv6 there is none.
    loopback: Option<UdpSocket>,
}

impl Conntrack {
    pub fn open() -> io::Result<Self> {
        let loopback = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).ok();
        Ok(Self { socket: Socket::open(NETLINK_NETFILTER)?, filters_ipv6: None, loopback })
    }

    /// It lists IPv6 whole, and so opens no socket that a pod would see.
    pub fn open_without_trial() -> io::Result<Self> {
        Ok(Self { socket: Socket::open(NETLINK_NETFILTER)?, filters_ipv6: None, loopback: None })
    }

    /// Shows `is_wanted` each connection from one of `sources`, or with `None` all, and returns those that it wants.
    pub fn find(
        &mut self,
        sources: Option<&BTreeSet<IpAddr>>,
        mut is_wanted: impl FnMut(&Flow) -> bool,
    ) -> io::Result<Vec<ConntrackEntry>> {
        let mut found = Vec::new();
        let Some(sources) = sources else {
            // All namespaces share one table in the kernel, and a listing walks the whole of it.
            if self.is_empty()? {
                return Ok(found);
            }
            return self.list(ANY_FAMILY, None, &mut is_wanted, &mut found).map(|()| found);
        };
        for wanted in [IPV4, IPV6] {
            let own = Vec::from_iter(sources.iter().copied().filter(|&source| family(source) == wanted));
            if own.len() > MAX_FILTERED_SOURCES || (wanted == IPV6 && !own.is_empty() && !self.filters_ipv6()) {
                self.list(wanted, None, |flow| sources.contains(&flow.source.ip()) && is_wanted(flow), &mut found)?;
                continue;
            }
            for source in own {
                // Before Linux 5.8 the filter is ignored.
                self.list(wanted, Some(source), |flow| flow.source.ip() == source && is_wanted(flow), &mut found)?;
            }
        }
        Ok(found)
    }

    /// Sets or clears one label. Returns whether the connection was still there to take it.
    pub fn set_label(&mut self, entry: &ConntrackEntry, bit: u128, is_set: bool) -> io::Result<bool> {
        let update = Writer::netfilter(family(entry.flow.source.ip()), 0, |body| {
            body.nest(attribute::ORIGINAL, |tuple| tuple.raw(&entry.original));
            body.put(attribute::LABELS, &if is_set { bit } else { 0 }.to_ne_bytes());
            body.put(attribute::LABELS_MASK, &bit.to_ne_bytes());
        });
        match self.socket.request(UPDATE, 0, &update, |_| {}) {
            // It has ended, or is too old to carry labels, in which case the rules judge each of its packets.
            Err(error) if matches!(error.raw_os_error().map(Errno::from_raw), Some(Errno::ENOENT | Errno::ENOSPC)) => {
                Ok(false)
            }
            updated => updated.map(|()| true),
        }
    }

    fn is_empty(&mut self) -> io::Result<bool> {
        let mut count = None;
        self.socket.request(COUNT, 0, &Writer::netfilter(ANY_FAMILY, 0, |_| {}), |payload| {
            count = Attributes::after_header(payload).be32(CTA_STATS_GLOBAL_ENTRIES);
        })?;
        Ok(count == Some(0))
    }

    fn list(
        &mut self,
        family: u8,
        source: Option<IpAddr>,
        mut is_wanted: impl FnMut(&Flow) -> bool,
        found: &mut Vec<ConntrackEntry>,
    ) -> io::Result<()> {
        let request = Writer::netfilter(family, 0, |body| {
            let Some(source) = source else { return };
            let kind = if source.is_ipv4() { attribute::IPV4_SOURCE } else { attribute::IPV6_SOURCE };
            body.nest(attribute::ORIGINAL, |tuple| {
                tuple.nest(attribute::ADDRESSES, |addresses| addresses.put(kind, &netlink::octets(source)));
            });
            body.nest(attribute::FILTER, |it| it.put(attribute::ORIGINAL_FLAGS, &attribute::BY_SOURCE.to_ne_bytes()));
        });
        self.socket.request(LIST, NLM_F_DUMP, &request, |payload| {
            if let Some((flow, original)) = Flow::parse(Attributes::after_header(payload))
                && is_wanted(&flow)
            {
                found.push(ConntrackEntry { flow, original: original.0.into() });
            }
        })
    }

    /// The first call asks the kernel for a flow that is known to exist, so Postern's rules must be in force by then.
    fn filters_ipv6(&mut self) -> bool {
        if let Some(socket) = self.loopback.take()
            && let Ok(own) = socket.local_addr()
            && socket.send_to(&[], own).is_ok()
        {
            let mut found = Vec::new();
            let listed = self.list(IPV6, Some(own.ip()), |flow| flow.source == own, &mut found);
            self.filters_ipv6 = Some(listed.is_ok() && !found.is_empty());
        }
        self.filters_ipv6 == Some(true)
    }
}
