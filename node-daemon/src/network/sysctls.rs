//! The sysctls that features depend on.

use std::collections::BTreeMap;
use std::fs;
use std::net::IpAddr;
use std::path::Path;

use postern_crds::internal::{Feature, Gap};

use crate::rules::applied::NodeState;

/// A container can read this, and not write it.
const READABLE: &str = "/proc/sys/net";

/// `path` is under `net`.
fn is(path: &str, value: &str) -> bool {
    fs::read_to_string(Path::new(READABLE).join(path)).is_ok_and(|text| text.trim() == value)
}

fn name(path: &str) -> String {
    format!("net.{}", path.replace('/', "."))
}

fn ipv6_switch(link: &str) -> String {
    format!("ipv6/conf/{link}/disable_ipv6")
}

pub fn has_ipv6(link: &str) -> bool {
    is(&ipv6_switch(link), "0")
}

/// The sysctl that keeps bridged packets of this address's family from the filter, if one does.
pub fn bridge_bypass(address: IpAddr) -> Option<String> {
    let path = if address.is_ipv4() { "bridge/bridge-nf-call-iptables" } else { "bridge/bridge-nf-call-ip6tables" };
    (!is(path, "1")).then(|| name(path))
}

/// For each feature, the first setting that is wrong. With `writable`, a place where `/proc/sys/net` can be written,
/// they are put right first. `uplinks` are names of links.
pub fn gaps(node: &NodeState, uplinks: &[String], writable: Option<&Path>) -> BTreeMap<Feature, Gap> {
    let mut needs: Vec<(&[Feature], String, &str)> = Vec::new();
    // A node without a role needs IPv6 only to probe the gateways.
    let features: &[Feature] =
        if node.index().is_some() { &[Feature::Addresses, Feature::Gateway] } else { &[Feature::Federation] };
    let mut links = Vec::new();
    if node.index().is_some() || node.transit.peers().next().is_some() {
        links.push("default");
    }
    if node.transit.uses_uplink() {
        links.extend(uplinks.iter().map(String::as_str));
    }
    needs.extend(links.into_iter().map(|link| (features, ipv6_switch(link), "0")));
    if node.is_gateway() {
        for path in ["ipv6/conf/all/forwarding", "ipv4/ip_forward"] {
            needs.push((&[Feature::Gateway, Feature::Federation], path.into(), "1"));
        }
    }
    let mut gaps = BTreeMap::new();
    for (features, path, value) in needs.into_iter().filter(|(_, path, value)| !is(path, value)) {
        let remedy = match writable.map(|net| fs::write(net.join(&path), value)) {
            Some(Ok(())) => {
                tracing::info!(sysctl = name(&path), value, "set");
                continue;
            }
            Some(Err(error)) => format!("set it on the node, since the daemon could not ({error})"),
            None => "set it, or the chart's node.setSysctls".into(),
        };
        for &feature in features {
            gaps.entry(feature)
                .or_insert_with(|| Gap::new(format!("the sysctl {} must be {value}", name(&path)), &remedy));
        }
    }
    gaps
}
