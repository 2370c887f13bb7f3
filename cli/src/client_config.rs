//! A WireGuard client configuration, as `wg-quick` reads it, with the services that its comments list.
//!
//! No error quotes the file, since any line of it may hold a key.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use postern_policy::gateway::DEFAULT_PORTS;
use postern_policy::{Cidr, CidrList, PublicKey, SecretKey, is_endpoint};

use crate::text::{self, MIB};

const SERVICES_MARKER: &str = "hosting-cli:services";
/// They are about a kernel device, which this client does not make, or about Android's apps. Above all, it runs no
/// commands.
const IGNORED_KEYS: [&str; 11] = [
    "listenport",
    "fwmark",
    "dns",
    "table",
    "preup",
    "postup",
    "predown",
    "postdown",
    "saveconfig",
    "excludedapplications",
    "includedapplications",
];
/// The least that IPv6 allows. It fits any path, so nothing depends on discovering the path's MTU.
const DEFAULT_MTU: u16 = 1280;
const MAX_MTU: u16 = 9000;

#[derive(Debug, PartialEq, Eq)]
pub struct Config {
    pub private_key: SecretKey,
    pub addresses: Vec<IpAddr>,
    pub mtu: u16,
    pub gateway_key: PublicKey,
    pub preshared_key: Option<SecretKey>,
    /// `HOST:PORT`.
    pub endpoint: String,
    pub allowed: CidrList,
    pub keepalive: Option<u16>,
    pub services: Vec<Service>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    pub name: String,
    pub address: SocketAddr,
}

pub fn read(path: &Path) -> Result<String> {
    text::read(path, MIB)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    Interface,
    Peer,
}

#[derive(Default)]
struct Draft {
    section: Option<Section>,
    has_peer: bool,
    in_services: bool,
    private_key: Option<SecretKey>,
    addresses: Vec<IpAddr>,
    mtu: Option<u16>,
    gateway_key: Option<PublicKey>,
    preshared_key: Option<SecretKey>,
    endpoint: Option<String>,
    allowed: Vec<Cidr>,
    keepalive: Option<u16>,
    services: Vec<Service>,
}

impl FromStr for Config {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut draft = Draft::default();
        for (index, line) in text.lines().enumerate() {
            draft.line(line.trim()).with_context(|| format!("line {}", index + 1))?;
        }
        ensure!(!draft.addresses.is_empty(), "[Interface] has no Address");
        ensure!(!draft.allowed.is_empty(), "[Peer] has no AllowedIPs");
        Ok(Self {
            private_key: draft.private_key.context(
                "[Interface] has no PrivateKey: add it, or use `postern peer config NAME --private-key FILE`",
            )?,
            addresses: draft.addresses,
            mtu: draft.mtu.unwrap_or(DEFAULT_MTU),
            gateway_key: draft.gateway_key.context("[Peer] has no PublicKey")?,
            preshared_key: draft.preshared_key,
            endpoint: draft.endpoint.context("[Peer] has no Endpoint")?,
            allowed: draft.allowed.into(),
            keepalive: draft.keepalive.filter(|&seconds| seconds > 0),
            services: draft.services,
        })
    }
}

impl Draft {
    fn line(&mut self, line: &str) -> Result<()> {
        if line.starts_with(['#', ';']) {
            return self.comment(line.trim_start_matches(['#', ';']));
        }
        let line = compact(line);
        match (line.to_ascii_lowercase().as_str(), line.split_once('=')) {
            ("", _) => {}
            ("[interface]", _) => (self.section, self.in_services) = (Some(Section::Interface), false),
            ("[peer]", _) if self.has_peer => bail!("a second [Peer]: this client dials one gateway"),
            ("[peer]", _) => (self.section, self.in_services, self.has_peer) = (Some(Section::Peer), false, true),
            (_, Some((key, value))) => self.setting(&key.to_ascii_lowercase(), value)?,
            _ => bail!("expected [Interface], [Peer] or KEY = VALUE"),
        }
        Ok(())
    }

    fn setting(&mut self, key: &str, value: &str) -> Result<()> {
        match (self.section.context("a setting comes before [Interface]")?, key) {
            (Section::Interface, "privatekey") => self.private_key = Some(value.parse().context("PrivateKey")?),
            (Section::Interface, "address") => {
                self.addresses.extend(ranges(value).context("Address")?.into_iter().map(|(address, _)| address));
            }
            (Section::Interface, "mtu") => {
                let mtu = value.parse().ok().filter(|mtu| (DEFAULT_MTU..=MAX_MTU).contains(mtu));
                self.mtu = Some(mtu.with_context(|| format!("MTU is a number from {DEFAULT_MTU} to {MAX_MTU}"))?);
            }
            (Section::Interface, _) if IGNORED_KEYS.contains(&key) => {}
            (Section::Interface, _) => bail!("not a setting of [Interface], such as PrivateKey or Address"),
            (Section::Peer, "publickey") => self.gateway_key = Some(value.parse().context("PublicKey")?),
            (Section::Peer, "presharedkey") => self.preshared_key = Some(value.parse().context("PresharedKey")?),
            (Section::Peer, "endpoint") => {
                ensure!(is_endpoint(value), "Endpoint is HOST:PORT, with an IPv6 address in [ ]");
                self.endpoint = Some(value.into());
            }
            (Section::Peer, "allowedips") => {
                self.allowed.extend(ranges(value).context("AllowedIPs")?.into_iter().map(|(_, range)| range));
            }
            (Section::Peer, "persistentkeepalive") if value.eq_ignore_ascii_case("off") => self.keepalive = None,
            (Section::Peer, "persistentkeepalive") => {
                self.keepalive =
                    Some(value.parse().ok().context("PersistentKeepalive is a number of seconds, or off")?);
            }
            (Section::Peer, _) => bail!("not a setting of [Peer], such as PublicKey, Endpoint or AllowedIPs"),
        }
        Ok(())
    }

    fn comment(&mut self, comment: &str) -> Result<()> {
        self.in_services |= compact(comment).eq_ignore_ascii_case(SERVICES_MARKER);
        if !self.in_services {
            return Ok(());
        }
        let Some((name, place)) = comment.split_once('=') else { return Ok(()) };
        let (name, place) = (name.trim().to_ascii_lowercase(), compact(place));
        let is_word = !name.is_empty() && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c));
        let is_setting =
            ["address", "allowedips", "dns", "endpoint"].contains(&name.as_str()) && comment.contains(" =");
        let is_host_and_port = |(host, port): (&str, &str)| host.contains('.') && port.parse::<u32>().is_ok();
        let has_address = place.starts_with('[')
            || place.parse::<IpAddr>().is_ok()
            || place.rsplit_once(':').is_some_and(is_host_and_port);
        // A note such as `owner=ops@example.com`, or a setting that was commented out.
        if !is_word || is_setting || !has_address {
            return Ok(());
        }
        let default_port = DEFAULT_PORTS.iter().find(|(known, _)| *known == name).map(|&(_, port)| port);
        let address = socket_address(&place, default_port).context("a service is written NAME=[ADDRESS]:PORT")?;
        self.services.push(Service { name, address });
        Ok(())
    }
}

/// Without a trailing comment and without white space, as `wg` reads a line.
pub fn compact(line: &str) -> String {
    line.chars().take_while(|&c| c != '#').filter(|c| !c.is_whitespace()).collect()
}

/// Each address of a list, with the range that its prefix length puts it in.
fn ranges(list: &str) -> Result<Vec<(IpAddr, Cidr)>> {
    let range = |item: &str| {
        let (address, length) = item.split_once('/').map_or((item, None), |(address, length)| (address, Some(length)));
        let address: IpAddr = address.parse().ok()?;
        Some((address, length.map_or(Some(address.into()), |length| Cidr::around(address, length.parse().ok()?))?))
    };
    let ranges: Option<_> = list.split(',').filter(|item| !item.is_empty()).map(range).collect();
    ranges.context("expected addresses or ranges with commas between them")
}

/// `[ADDRESS]:PORT`, where IPv4 may do without the brackets. The port may be left out if there is a default.
pub fn socket_address(text: &str, default_port: Option<u16>) -> Option<SocketAddr> {
    let address = |text: &str| text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text).parse().ok();
    let (address, port): (IpAddr, u16) = match address(text) {
        Some(address) => (address, default_port?),
        None => text.rsplit_once(':').and_then(|(host, port)| address(host).zip(port.parse().ok()))?,
    };
    (port > 0 && !address.is_unspecified() && !address.is_multicast()).then_some(SocketAddr::new(address, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = include_str!("../tests/manifests/laptop.conf");
    const PRIVATE_KEY: &str = "AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE=";

    #[test]
    fn services_have_their_own_port_or_their_names_default() {
        let config: Config = CLEAN.parse().unwrap();
        let services: Vec<_> = config.services.iter().map(|it| format!("{} {}", it.name, it.address)).collect();
        let expected = [
            "mysql [fd00:6d16:101::1388]:3306",
            "valkey [fd00:6d16:201::1388]:6380",
            "web 10.96.0.20:80",
            "admin 10.96.0.21:80",
        ];
        assert_eq!(services, expected);
    }

    #[test]
    fn a_file_as_people_edit_it_reads_as_the_clean_one() {
        for (clean, edited) in [
            ("[Interface]", "# my laptop\n; old style\n  [ interface ]  # first"),
            ("PrivateKey = ", "DNS = 10.0.0.1\nPostUp = echo a=b\n\tprivatekey="),
            ("/128, ", "/128\nADDRESS = "),
            ("/128, ", ","),
            ("PrivateKey = ", "ExcludedApplications = com.example.a, b\nIncludedApplications =\nPrivateKey = "),
            (
                "# admin=[10.96.0.21]:80",
                "# admin=[10.96.0.21]:80\n# owner=ops\n# mail=ops@example.com\n# made=2026-01-01T10:00\n# v=1.2",
            ),
            ("fd00:6d16::/32, ", "fd00:6D16::7/32\nallowedips\t=\t"),
            (":51820", ":51820 # the office"),
            ("# mysql=fd00:6d16:101::1388", "\n#MySQL = [fd00:6d16:101::1388]:3306 # main\n# note that a=b"),
            ("# web=", "# Endpoint = old.example:51820\n# PresharedKey=AAAA=\n# web="),
        ] {
            assert!(CLEAN.contains(clean), "{clean}");
            assert_eq!(CLEAN.replace(clean, edited).parse::<Config>().unwrap(), CLEAN.parse().unwrap(), "{edited}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_never_quotes_a_key() {
        for (clean, edited, cause) in [
            ("PrivateKey = ", "PrivateKey = A", "line 2: PrivateKey: a key is 32 bytes"),
            ("PrivateKey = ", "", "line 2: not a setting of [Interface]"),
            ("PrivateKey = ", "Address = ", "line 2: Address: expected addresses"),
            ("PrivateKey = ", "# ", "[Interface] has no PrivateKey"),
            (":51820", "", "line 8: Endpoint is HOST:PORT"),
            ("# web=10.96.0.20:80", "# web=10.96.0.20", "line 15: a service is written"),
            ("# web=10.96.0.20:80", "# web=10.96.0.300:80", "line 15: a service is written"),
            ("# hosting-cli", "[Peer]\n#", "line 12: a second [Peer]"),
        ] {
            let error = format!("{:#}", CLEAN.replace(clean, edited).parse::<Config>().unwrap_err());
            assert!(error.starts_with(cause), "{error}");
            assert!(!error.to_lowercase().contains(&PRIVATE_KEY[..8].to_lowercase()), "{error}");
        }
    }
}
