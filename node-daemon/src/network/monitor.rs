//! News of addresses and routes, so that a loss is repaired at once and an idle node lists no addresses.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_route::address::AddressHeaderFlags;

use super::routes;
use crate::netlink::{NETLINK_ROUTE, Socket};

/// `RTNLGRP_IPV4_IFADDR`, `_IPV4_ROUTE`, `_IPV6_IFADDR` and `_IPV6_ROUTE`.
const GROUPS: [u32; 4] = [5, 7, 9, 11];
const NEW_ADDRESS: u16 = 20;
const DELETED_ADDRESS: u16 = 21;
const DELETED_ROUTE: u16 = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    /// There is a new address that looks like one of ours.
    Addition,
    /// An address or a route that looks like one of ours is gone.
    Loss,
}

pub struct Monitor(Socket);

impl Monitor {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::open(NETLINK_ROUTE)?;
        GROUPS.into_iter().try_for_each(|group| socket.subscribe(group))?;
        Ok(Self(socket))
    }

    /// Reads the waiting events, and gives the most pressing. Our own changes are among them.
    pub fn news(&mut self) -> io::Result<Option<News>> {
        let mut news = None;
        let overflowed = self.0.drain(usize::MAX, |event| {
            let is_ours = |flags: u8| flags & AddressHeaderFlags::Deprecated.bits() != 0;
            // The flags of `struct ifaddrmsg`, and the protocol of `struct rtmsg`.
            news = news.max(match (event.kind, event.payload) {
                (NEW_ADDRESS, &[_, _, flags, ..]) if is_ours(flags) => Some(News::Addition),
                (DELETED_ADDRESS, &[_, _, flags, ..]) if is_ours(flags) => Some(News::Loss),
                (DELETED_ROUTE, &[_, _, _, _, _, protocol, ..]) if routes::is_ours(protocol) => Some(News::Loss),
                _ => None,
            });
        })?;
        Ok(news.max(overflowed.then_some(News::Addition)))
    }
}

impl AsRawFd for Monitor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
