//! News of links, addresses and routes, so that a new link is looked at and a loss is repaired at once, and an idle
//! node lists no addresses.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_route::address::AddressHeaderFlags;

use super::routes;
use crate::netlink::{NETLINK_ROUTE, Socket};

const RTNLGRP_LINK: u32 = 1;
const RTNLGRP_IPV4_IFADDR: u32 = 5;
const RTNLGRP_IPV4_ROUTE: u32 = 7;
const RTNLGRP_IPV6_IFADDR: u32 = 9;
const RTNLGRP_IPV6_ROUTE: u32 = 11;
const GROUPS: [u32; 5] =
    [RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_ROUTE];
const NEW_LINK: u16 = 16;
const DELETED_LINK: u16 = 17;
const NEW_ADDRESS: u16 = 20;
const DELETED_ADDRESS: u16 = 21;
const DELETED_ROUTE: u16 = 25;
const LINK_SCOPE: u8 = 253;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NetworkChanges {
    /// A link has come, gone or changed.
    pub links: bool,
    /// There is a new address that looks like one of ours.
    pub addition: bool,
    /// An address or a route that looks like one of ours is gone.
    pub loss: bool,
    /// An address has come or gone that is not link-local, and does not look like one of ours.
    pub own_addresses: bool,
}

pub struct NetworkMonitor(Socket);

impl NetworkMonitor {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::open(NETLINK_ROUTE)?;
        GROUPS.into_iter().try_for_each(|group| socket.subscribe(group))?;
        Ok(Self(socket))
    }

    /// Reads the waiting events. Our own changes are among them.
    pub fn news(&mut self) -> io::Result<NetworkChanges> {
        let mut news = NetworkChanges::default();
        let overflowed = self.0.drain(usize::MAX, |event| {
            let is_ours = |flags: u8| flags & AddressHeaderFlags::Deprecated.bits() != 0;
            // The flags and the scope of `struct ifaddrmsg`, and the protocol of `struct rtmsg`.
            if let (NEW_ADDRESS | DELETED_ADDRESS, &[_, prefix_len, flags, scope, ..]) = (event.kind, event.payload) {
                news.own_addresses |= scope != LINK_SCOPE && !(is_ours(flags) && prefix_len == 128);
            }
            match (event.kind, event.payload) {
                (NEW_LINK | DELETED_LINK, _) => news.links = true,
                (NEW_ADDRESS, &[_, _, flags, ..]) => news.addition |= is_ours(flags),
                (DELETED_ADDRESS, &[_, _, flags, ..]) => news.loss |= is_ours(flags),
                (DELETED_ROUTE, &[_, _, _, _, _, protocol, ..]) => news.loss |= routes::has_our_protocol(protocol),
                _ => {}
            }
        })?;
        Ok(if overflowed { NetworkChanges { links: true, addition: true, own_addresses: true, ..news } } else { news })
    }
}

impl AsRawFd for NetworkMonitor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
