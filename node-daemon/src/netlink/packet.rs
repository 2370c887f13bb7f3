//! The headers of a packet that the kernel has handed over.

use std::net::{IpAddr, SocketAddr};

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};

/// `NF_INET_LOCAL_OUT`. At other hooks a packet's socket is its receiver's.
pub const OUTPUT_HOOK: u8 = 3;
pub const ECHO_REQUEST_V4: u8 = 8;
pub const ECHO_REQUEST_V6: u8 = 128;

/// A packet from a queue or a log group, after destination NAT.
pub struct Captured {
    /// They begin with the IP header.
    pub bytes: Vec<u8>,
    /// The UID, for a packet from a socket of the node's.
    pub sender: Option<u32>,
    /// `None` for a packet that has arrived at this node itself.
    pub output_link: Option<u32>,
}

/// A protocol without ports has port 0.
pub struct Packet<'a> {
    pub protocol: u8,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub transport: Option<TransportSlice<'a>>,
}

impl<'a> Packet<'a> {
    /// Whether it is an ICMP echo request, of either family.
    pub fn is_echo(&self) -> bool {
        match &self.transport {
            Some(TransportSlice::Icmpv4(icmp)) => icmp.type_u8() == ECHO_REQUEST_V4,
            Some(TransportSlice::Icmpv6(icmp)) => icmp.type_u8() == ECHO_REQUEST_V6,
            _ => false,
        }
    }

    /// `bytes` begin with the IP header, and may end early.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let sliced = LaxSlicedPacket::from_ip(bytes).ok()?;
        let (source, destination, payload): (IpAddr, IpAddr, _) = match sliced.net.as_ref()? {
            LaxNetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
            }
            LaxNetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
            }
            LaxNetSlice::Arp(_) => return None,
        };
        let protocol = payload.ip_number.0;
        let ports = postern_policy::Protocol::from_number(protocol).and(payload.payload.first_chunk().copied());
        let [from_high, from_low, to_high, to_low] = ports.unwrap_or_default();
        Some(Self {
            protocol,
            source: SocketAddr::new(source, u16::from_be_bytes([from_high, from_low])),
            destination: SocketAddr::new(destination, u16::from_be_bytes([to_high, to_low])),
            transport: sliced.transport,
        })
    }
}
