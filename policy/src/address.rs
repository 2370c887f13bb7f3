//! Address ranges, as people write them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// A range of addresses with no bits set past its prefix. It never matches an address of the other family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cidr(IpNet);

/// Why a text is not a [`Cidr`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CidrError {
    #[error("{0:?} is not an IP address: write all four parts of IPv4 without leading zeros, and IPv6 without a zone")]
    Address(String),
    #[error("the prefix length {text:?} is not a number from 0 to {most}")]
    PrefixLength { text: String, most: u8 },
    #[error("an IPv4-mapped IPv6 address never appears in a packet: write it as IPv4")]
    Mapped,
    #[error("ambiguous, because bits are set past the prefix: write {range} for the range or {single} for the address")]
    Ambiguous { range: Cidr, single: Cidr },
}

impl Cidr {
    /// The range of `prefix_len` bits that holds `address`, if the family has that many bits.
    pub fn around(address: IpAddr, prefix_len: u8) -> Option<Self> {
        IpNet::new(address, prefix_len).ok().map(|net| Self(net.trunc()))
    }

    pub fn first(self) -> IpAddr {
        self.0.network()
    }

    pub fn last(self) -> IpAddr {
        self.0.broadcast()
    }

    pub fn prefix_len(self) -> u8 {
        self.0.prefix_len()
    }

    pub fn netmask(self) -> IpAddr {
        self.0.netmask()
    }

    pub fn is_ipv4(self) -> bool {
        self.first().is_ipv4()
    }

    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }

    /// Whether all of `other` lies inside this range.
    pub fn covers(self, other: Self) -> bool {
        self.0.contains(&other.0)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.covers(other) || other.covers(self)
    }

    /// The address that is `offset` past the first, if the range is that large.
    pub fn nth(self, offset: u32) -> Option<IpAddr> {
        let address = match self.first() {
            IpAddr::V4(first) => IpAddr::V4(first.to_bits().checked_add(offset)?.into()),
            IpAddr::V6(first) => IpAddr::V6(first.to_bits().checked_add(offset.into())?.into()),
        };
        self.contains(address).then_some(address)
    }

    /// The first and last address as numbers, which order addresses within one family.
    pub fn bounds(self) -> (u128, u128) {
        let number = |address: IpAddr| match address {
            IpAddr::V4(address) => u128::from(address.to_bits()),
            IpAddr::V6(address) => address.to_bits(),
        };
        (number(self.first()), number(self.last()))
    }
}

impl From<IpAddr> for Cidr {
    fn from(address: IpAddr) -> Self {
        Self(address.into())
    }
}

impl FromStr for Cidr {
    type Err = CidrError;

    fn from_str(text: &str) -> Result<Self, CidrError> {
        let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
        // The standard parser refuses leading zeros, which some programs read as octal. The one in ipnet does not.
        let address: IpAddr = address.parse().map_err(|_| CidrError::Address(address.to_owned()))?;
        if address.to_canonical() != address {
            return Err(CidrError::Mapped);
        }
        let single = Self::from(address);
        let Some(length) = length else { return Ok(single) };
        let plain = length.parse::<u8>().ok().filter(|number| number.to_string() == length);
        let range = plain
            .and_then(|number| Self::around(address, number))
            .ok_or_else(|| CidrError::PrefixLength { text: length.to_owned(), most: single.prefix_len() })?;
        if range.first() == address { Ok(range) } else { Err(CidrError::Ambiguous { range, single }) }
    }
}

impl TryFrom<String> for Cidr {
    type Error = CidrError;

    fn try_from(text: String) -> Result<Self, CidrError> {
        text.parse()
    }
}

impl fmt::Display for Cidr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<Cidr> for String {
    fn from(cidr: Cidr) -> Self {
        cidr.to_string()
    }
}

/// Sorted, distinct ranges. Nested and adjacent ones stay apart, because where a range lies decides on which side of
/// Service translation it is matched.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Vec<Cidr>")]
pub struct CidrList(Box<[Cidr]>);

impl CidrList {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Cidr> + '_ {
        self.0.iter().copied()
    }

    /// The fewest ranges that hold the same addresses.
    pub fn aggregated(&self) -> Self {
        IpNet::aggregate(&self.iter().map(|cidr| cidr.0).collect()).into_iter().map(Cidr).collect()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.any_holding(address, |_| true)
    }

    /// Whether a range that holds `address` satisfies `test`. The cost is logarithmic in the length of the list.
    pub fn any_holding(&self, address: IpAddr, test: impl Fn(Cidr) -> bool) -> bool {
        const SCAN_IS_CHEAPER: usize = 128;
        if self.0.len() <= SCAN_IS_CHEAPER {
            return self.iter().any(|cidr| cidr.contains(address) && test(cidr));
        }
        (0..=128)
            .map_while(|length| Cidr::around(address, length))
            .any(|cidr| self.0.binary_search(&cidr).is_ok() && test(cidr))
    }
}

impl From<Vec<Cidr>> for CidrList {
    fn from(mut cidrs: Vec<Cidr>) -> Self {
        cidrs.sort_unstable();
        cidrs.dedup();
        Self(cidrs.into())
    }
}

impl FromIterator<Cidr> for CidrList {
    fn from_iter<I: IntoIterator<Item = Cidr>>(cidrs: I) -> Self {
        Vec::from_iter(cidrs).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cidr(text: &str) -> Cidr {
        text.parse().unwrap()
    }

    #[test]
    fn a_bare_address_is_a_range_of_one() {
        assert_eq!(cidr("192.0.2.7").to_string(), "192.0.2.7/32");
        assert_eq!(cidr("2001:DB8::1").to_string(), "2001:db8::1/128");
    }

    #[test]
    fn malformed_ranges_are_refused_with_their_cause() {
        for (text, cause) in [
            ("192.0.2.7/24", "write 192.0.2.0/24 for the range or 192.0.2.7/32"),
            ("010.0.0.0/8", "leading zeros"),
            ("::ffff:192.0.2.0/120", "IPv4-mapped"),
            ("fe80::1%eth0", "without a zone"),
            ("10.0.0/8", "all four parts"),
            ("192.0.2.0/33", "from 0 to 32"),
            ("10.0.0.0/08", "from 0 to 32"),
            ("10.0.0.0/+8", "from 0 to 32"),
            ("", "not an IP address"),
        ] {
            let error = text.parse::<Cidr>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn a_range_never_matches_the_other_family() {
        assert!(!cidr("fd00::/8").contains("253.0.0.1".parse().unwrap()));
        assert!(!cidr("0.0.0.0/0").contains("::1".parse().unwrap()));
    }

    #[test]
    fn a_long_list_finds_nested_ranges() {
        let list: CidrList = (0..=255).map(|n| cidr(&format!("10.{n}.1.0/24"))).chain([cidr("10.7.0.0/16")]).collect();
        let holds = |text: &str| list.contains(text.parse().unwrap());
        assert!(holds("10.200.1.9") && holds("10.7.2.9"));
        assert!(!holds("10.8.2.9") && !holds("::1"));
    }
}
