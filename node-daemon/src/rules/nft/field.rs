//! What a rule can read of a packet.

use std::net::IpAddr;

use postern_policy::Cidr;

use crate::netlink::octets;

pub const ETHER_TYPE_ARP: [u8; 2] = [0x08, 0x06];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn ether_type(self) -> [u8; 2] {
        match self {
            Self::V4 => [0x08, 0x00],
            Self::V6 => [0x86, 0xdd],
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::V4 => "ipv4",
            Self::V6 => "ipv6",
        }
    }
}

/// Something that a rule can read of a packet. A rule does not match a packet that lacks one of its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Field {
    /// `meta skuid`, in the host's byte order.
    Uid,
    /// `iif`, in the host's byte order.
    InputLink,
    /// `oif`, in the host's byte order. It is 0 for a packet that has arrived at this node.
    OutputLink,
    /// `meta mark`, in the host's byte order. Postern sets none.
    Mark,
    /// `meta iifkind`.
    InputKind,
    /// `meta oifkind`.
    OutputKind,
    /// `meta time`: nanoseconds since 1970.
    Time,
    /// `iifname`.
    InputName,
    /// `oifname`.
    OutputName,
    /// `tcp flags`.
    TcpFlags,
    /// `ct protocol`, which for an ICMP error is that of the connection it speaks of.
    TrackedProtocol,
    /// `ct original ip saddr`.
    Opener(Family),
    /// `meta l4proto`.
    Protocol,
    /// `ip saddr`.
    Source(Family),
    /// `ip daddr`.
    Destination(Family),
    /// `th dport`.
    Port,
    /// `th sport`.
    SourcePort,
    /// The number of records in the answer section, in a datagram that is known to be DNS.
    DnsAnswerCount,
    /// `icmp type`.
    Icmp4Type,
    /// `icmpv6 type`.
    IcmpType,
    /// `ip6 hoplimit`.
    HopLimit,
    /// `ip frag-off`: the flags and the offset.
    FragmentOffset,
    /// `exthdr frag exists`: 1 or 0.
    HasFragmentHeader,
    /// `ct state`, in the host's byte order.
    State,
    /// `ct status`, in the host's byte order.
    Status,
    /// `ct direction`.
    Direction,
    /// `ct label`, in the host's byte order.
    Labels,
    /// `ct original ip daddr`.
    Dialled(Family),
    /// `ct original proto-dst`.
    DialledPort,
    /// `rt ip nexthop`.
    NextHop(Family),
    /// `meta rtclassid`, which only a packet has that was routed.
    RouteClass,
    /// `ether type`, which for a frame with a VLAN tag is the tag's.
    EtherType,
    /// `arp saddr ip`, in a frame that is known to be ARP.
    ArpSender,
    /// `icmpv6 taddr`, in a packet that is known to be neighbour discovery.
    NeighbourTarget,
}

impl Field {
    pub fn length(self) -> usize {
        match self {
            Self::Protocol
            | Self::TrackedProtocol
            | Self::Icmp4Type
            | Self::IcmpType
            | Self::HopLimit
            | Self::Direction
            | Self::HasFragmentHeader
            | Self::TcpFlags => 1,
            Self::FragmentOffset => 2,
            Self::Port | Self::SourcePort | Self::DialledPort | Self::DnsAnswerCount | Self::EtherType => 2,
            Self::Time => 8,
            Self::InputKind | Self::OutputKind | Self::InputName | Self::OutputName | Self::Labels => 16,
            _ if self.family() == Some(Family::V6) => 16,
            _ => 4,
        }
    }

    /// Its place in the `nft` program's `enum datatypes`.
    pub(super) fn type_number(self) -> u32 {
        match (self, self.family()) {
            (_, Some(Family::V4)) => 7,
            (_, Some(Family::V6)) => 8,
            (Self::Protocol, _) => 12,
            (Self::Port | Self::SourcePort | Self::DialledPort, _) => 13,
            (Self::InputLink, _) => 20,
            (Self::Uid, _) => 24,
            _ => 4,
        }
    }

    pub(super) fn family(self) -> Option<Family> {
        match self {
            Self::Source(family) | Self::Destination(family) | Self::NextHop(family) => Some(family),
            Self::Dialled(family) | Self::Opener(family) => Some(family),
            Self::HopLimit | Self::IcmpType | Self::NeighbourTarget | Self::HasFragmentHeader => Some(Family::V6),
            Self::FragmentOffset | Self::Icmp4Type => Some(Family::V4),
            _ => None,
        }
    }

    pub(super) fn padded(self, name: &str) -> Vec<u8> {
        let mut padded = name.as_bytes().to_vec();
        padded.resize(self.length(), 0);
        padded
    }

    /// As many leading bits of an address as `range` fixes.
    pub fn prefix(self, range: Cidr) -> Load {
        if range.first() == range.last() { self.into() } else { self.masked(octets(range.netmask())) }
    }

    pub fn masked(self, mask: impl Into<Box<[u8]>>) -> Load {
        Load { field: self, mask: Some(mask.into()) }
    }
}

/// A field, or some of its bits.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Load {
    pub field: Field,
    pub mask: Option<Box<[u8]>>,
}

impl From<Field> for Load {
    fn from(field: Field) -> Self {
        Self { field, mask: None }
    }
}
