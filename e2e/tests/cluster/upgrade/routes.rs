//! Release 0.2.0 marked its routes with three of FRR's protocol numbers, and put an address on the node's own link.

use anyhow::{Result, ensure};
use postern_e2e::cluster::on_host;

const PROTOCOLS: [u8; 3] = [196, 197, 198];

/// A routing daemon's routes of that protocol, one in each family: the destination and the next hop.
fn foreign(protocol: u8) -> [(String, &'static str); 2] {
    [(format!("203.0.113.{protocol}"), "172.30.0.1"), (format!("2001:db8:ffff::{protocol}"), "fc00:30::1")]
}

/// The destinations of a node's routes with that protocol, in all tables.
fn destinations(node: &str, protocol: u8) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for family in ["-4", "-6"] {
        let listing =
            on_host(node, &["ip", family, "-json", "route", "show", "table", "all", "proto", &protocol.to_string()])?;
        let routes: Vec<serde_json::Value> = serde_json::from_str(&listing)?;
        found.extend(routes.iter().filter_map(|route| route["dst"].as_str()).map(str::to_owned));
    }
    Ok(found)
}

pub fn add_foreign(node: &str) -> Result<()> {
    let mut script = String::new();
    for protocol in PROTOCOLS {
        for (destination, next_hop) in foreign(protocol) {
            script += &format!("ip route add {destination} via {next_hop} proto {protocol}\n");
        }
    }
    on_host(node, &["sh", "-ec", &script]).map(drop)
}

pub fn has_all_foreign(node: &str) -> Result<()> {
    for protocol in PROTOCOLS {
        let present = destinations(node, protocol)?;
        for (destination, _) in foreign(protocol) {
            ensure!(present.contains(&destination), "{node} has lost its route to {destination}, protocol {protocol}");
        }
    }
    Ok(())
}

/// The old release's routes on a node, and its addresses on the node's own link.
pub fn leftovers(node: &str) -> Result<Vec<String>> {
    let addresses = on_host(node, &["ip", "-oneline", "address", "show", "dev", "eth0", "to", "fd00:6d16::/32"])?;
    let mut left = Vec::from_iter(addresses.lines().map(str::to_owned));
    for protocol in PROTOCOLS {
        for destination in destinations(node, protocol)? {
            if foreign(protocol).iter().all(|(theirs, _)| *theirs != destination) {
                left.push(format!("a route to {destination} with protocol {protocol}"));
            }
        }
    }
    Ok(left)
}

pub fn has_no_leftovers(node: &str) -> Result<()> {
    let left = leftovers(node)?;
    ensure!(left.is_empty(), "{node} still has {left:#?}");
    Ok(())
}
