//! The address of the client behind a chain of proxies.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::CidrList;

/// Which entry of `X-Forwarded-For` is the client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Hop {
    /// The last one that is not a trusted proxy. Safe behind proxies that append to what the client sent.
    #[default]
    RightmostUntrusted,
    /// Safe only if the outermost proxy replaces the header.
    Leftmost,
}

#[derive(Clone, Copy, Debug)]
pub struct Proxies<'a> {
    pub trusted: &'a CidrList,
    pub hop: Hop,
}

impl Proxies<'_> {
    pub fn trusts(self, peer: IpAddr) -> bool {
        self.trusted.contains(peer.to_canonical())
    }

    /// The client of a request that came from the socket `peer` with these `X-Forwarded-For` lines.
    ///
    /// Only the entries up to the one that counts are read, so a client cannot become the proxy by sending rubbish
    /// for the proxy to append to.
    pub fn client<'l>(self, peer: IpAddr, forwarded_for: impl DoubleEndedIterator<Item = &'l [u8]>) -> IpAddr {
        if !self.trusts(peer) {
            return peer.to_canonical();
        }
        let entries = forwarded_for.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
        let mut hops = entries.filter(|entry| !entry.is_empty()).map(address);
        let client = match self.hop {
            Hop::Leftmost => hops.next().flatten(),
            Hop::RightmostUntrusted => self.first_untrusted(hops.rev()),
        };
        client.unwrap_or(peer).to_canonical()
    }

    /// If all are trusted, the last: a proxy's host made the request itself.
    fn first_untrusted(self, hops: impl Iterator<Item = Option<IpAddr>>) -> Option<IpAddr> {
        let mut furthest = None;
        for hop in hops {
            furthest = hop;
            if !self.trusts(hop?) {
                break;
            }
        }
        furthest
    }
}

/// An address alone, with a port, or in brackets.
fn address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?;
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    let bracketed = || text.strip_prefix('[')?.strip_suffix(']')?.parse::<Ipv6Addr>().ok().map(IpAddr::from);
    text.parse().ok().or_else(with_port).or_else(bracketed)
}
