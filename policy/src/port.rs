//! Protocols and port ranges.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Ranges;

/// A transport protocol that has ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Protocol {
    Tcp,
    Udp,
    Sctp,
}

impl Protocol {
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Sctp];

    /// Its number in an IP header.
    pub const fn number(self) -> u8 {
        match self {
            Self::Tcp => 6,
            Self::Udp => 17,
            Self::Sctp => 132,
        }
    }

    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|protocol| protocol.number() == number)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "TCP",
            Self::Udp => "UDP",
            Self::Sctp => "SCTP",
        })
    }
}

/// The protocol of a [`PortRange`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum RangeProtocol {
    #[serde(rename = "ICMP")]
    Echo,
    #[serde(untagged)]
    WithPorts(Protocol),
}

/// Ports from `first` to `last`, both included, of one protocol or of all three; or else ICMP echo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortRange {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    protocol: Option<RangeProtocol>,
    first: u16,
    last: u16,
}

/// Why two numbers are not a [`PortRange`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PortError {
    #[error("{0} is not a port: ports run from 1 to 65535")]
    OutOfRange(i64),
    #[error("endPort {last} is below port {first}")]
    Backwards { first: u16, last: u16 },
}

impl PortRange {
    /// ICMP echo, in both families.
    pub const ECHO: Self = Self { protocol: Some(RangeProtocol::Echo), first: 0, last: 0 };

    pub fn all_of(protocol: Protocol) -> Self {
        Self { protocol: Some(RangeProtocol::WithPorts(protocol)), first: 0, last: u16::MAX }
    }

    pub fn new(protocol: Option<Protocol>, first: i64, last: i64) -> Result<Self, PortError> {
        let port =
            |number: i64| u16::try_from(number).ok().filter(|&port| port > 0).ok_or(PortError::OutOfRange(number));
        let (first, last) = (port(first)?, port(last)?);
        let protocol = protocol.map(RangeProtocol::WithPorts);
        if last < first { Err(PortError::Backwards { first, last }) } else { Ok(Self { protocol, first, last }) }
    }

    fn is_for(self, protocol: Protocol) -> bool {
        self.protocol.is_none_or(|own| own == RangeProtocol::WithPorts(protocol))
    }
}

/// Sorted, distinct port ranges. The empty list matches all traffic, also that which has no ports.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortList(Box<[PortRange]>);

impl PortList {
    pub fn is_any(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it lists ICMP echo.
    pub fn has_echo(&self) -> bool {
        self.0.contains(&PortRange::ECHO)
    }

    /// A connection without ports matches only the empty list here. See [`Self::has_echo`].
    pub fn matches(&self, protocol: Option<Protocol>, port: Option<u16>) -> bool {
        self.is_any()
            || protocol.zip(port).is_some_and(|(protocol, port)| {
                self.0.iter().any(|range| range.is_for(protocol) && (range.first..=range.last).contains(&port))
            })
    }

    /// The ports that are listed for one protocol.
    pub fn of(&self, protocol: Protocol) -> Ranges {
        let listed = self.0.iter().filter(|range| range.is_for(protocol));
        listed.map(|range| (range.first.into(), range.last.into())).collect()
    }
}

impl FromIterator<PortRange> for PortList {
    fn from_iter<I: IntoIterator<Item = PortRange>>(ranges: I) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable();
        ranges.dedup();
        Self(ranges.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_includes_its_end_and_keeps_to_its_protocol() {
        let ports: PortList =
            [PortRange::new(Some(Protocol::Tcp), 8080, 8090).unwrap(), PortRange::new(None, 443, 443).unwrap()]
                .into_iter()
                .collect();
        assert!(ports.matches(Some(Protocol::Tcp), Some(8090)));
        assert!(ports.matches(Some(Protocol::Sctp), Some(443)));
        assert!(!ports.matches(Some(Protocol::Tcp), Some(8091)));
        assert!(!ports.matches(Some(Protocol::Udp), Some(8080)));
        assert!(!ports.matches(None, None));
        assert!(PortList::default().matches(None, None));
    }

    #[test]
    fn impossible_ranges_are_refused() {
        assert_eq!(PortRange::new(None, 90, 80), Err(PortError::Backwards { first: 90, last: 80 }));
        assert_eq!(PortRange::new(None, 0, 80), Err(PortError::OutOfRange(0)));
        assert_eq!(PortRange::new(None, 1, 65536), Err(PortError::OutOfRange(65536)));
    }
}
