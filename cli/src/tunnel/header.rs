//! The little that is read of a packet outside the TCP stack.

use std::net::IpAddr;
use std::ops::Range;

use smoltcp::wire::{
    IPV4_HEADER_LEN, IPV6_HEADER_LEN, Icmpv4Message, Icmpv6Message, IpProtocol, Ipv4Packet, Ipv6Packet,
};

const ICMP_HEADER_LEN: usize = 8;

pub struct Header<'a> {
    pub from: IpAddr,
    pub to: IpAddr,
    protocol: IpProtocol,
    offset: usize,
    /// Without WireGuard's padding.
    pub payload: &'a [u8],
}

impl<'a> Header<'a> {
    /// It takes a packet that was cut short too, as an ICMP error quotes it.
    pub fn of(packet: &'a [u8]) -> Option<Self> {
        let (from, to, protocol, offset, length) = match packet.first()? >> 4 {
            4 if packet.len() >= IPV4_HEADER_LEN => {
                let ip = Ipv4Packet::new_unchecked(packet);
                (
                    ip.src_addr().into(),
                    ip.dst_addr().into(),
                    ip.next_header(),
                    ip.header_len().into(),
                    ip.total_len().into(),
                )
            }
            6 if packet.len() >= IPV6_HEADER_LEN => {
                let ip = Ipv6Packet::new_unchecked(packet);
                (ip.src_addr().into(), ip.dst_addr().into(), ip.next_header(), IPV6_HEADER_LEN, ip.total_len())
            }
            _ => return None,
        };
        Some(Self { from, to, protocol, offset, payload: packet.get(offset..packet.len().min(length))? })
    }

    /// Where in the packet the payload is.
    pub fn span(&self) -> Range<usize> {
        self.offset..self.offset + self.payload.len()
    }

    pub fn tcp_destination_port(&self) -> Option<u16> {
        if self.protocol == IpProtocol::Tcp { port_at(self.payload, 2) } else { None }
    }

    /// The source port of the TCP segment that this packet calls undeliverable, if it does.
    pub fn unreachable_port(&self) -> Option<u16> {
        let unreachable: u8 = match self.protocol {
            IpProtocol::Icmp => Icmpv4Message::DstUnreachable.into(),
            IpProtocol::Icmpv6 => Icmpv6Message::DstUnreachable.into(),
            _ => return None,
        };
        let quoted = Self::of(self.payload.get(ICMP_HEADER_LEN..)?)?;
        if self.payload[0] == unreachable && quoted.protocol == IpProtocol::Tcp {
            port_at(quoted.payload, 0)
        } else {
            None
        }
    }
}

fn port_at(segment: &[u8], offset: usize) -> Option<u16> {
    segment.get(offset..)?.first_chunk().copied().map(u16::from_be_bytes)
}
