//! What several tables must know of the tunnel between nodes.

use std::collections::BTreeSet;

use postern_policy::Protocol;

use crate::netlink::octets;
use crate::network::TRANSIT_DEVICE;
use crate::rules::applied::NodeState;
use crate::rules::nft::{Family, Field, Fragment, Rule, SetKind, Table};

pub fn from_tunnel() -> Rule {
    Rule::new().named(Field::InputName, TRANSIT_DEVICE)
}

pub fn into_tunnel() -> Rule {
    Rule::new().named(Field::OutputName, TRANSIT_DEVICE)
}

/// A condition for each of the [untrusted links](NodeState::untrusted_links), as the packet's input or output.
pub fn on_untrusted_link(node: &NodeState, field: Field) -> impl Iterator<Item = Rule> {
    node.untrusted_links.iter().map(move |link| Rule::new().is(field, link.to_ne_bytes()))
}

/// The tunnel's own datagrams. With the kernel's WireGuard each still has the socket of the packet inside it, and would
/// be judged as that user's. So has each of Cilium's overlay, which marks them as only a privileged program can.
///
/// ```text
/// udp sport 51822 udp dport 51822 ip daddr @transit_endpoints_ipv4
/// ```
pub fn own_datagrams(out: &mut Fragment, table: Table, node: &NodeState) -> Vec<Rule> {
    if node.is_bypassed {
        let (mask, overlay) = (0xf00_u32.to_ne_bytes(), 0x400_u32.to_ne_bytes());
        return vec![Rule::new().protocol(Protocol::Udp).is(Field::Mark.masked(mask), overlay)];
    }
    let endpoints = |family: Family| {
        table.set(format!("transit_endpoints_{}", family.name()), SetKind::Keys, &[Field::Destination(family)])
    };
    let mut families = BTreeSet::new();
    for (_, endpoint) in node.transit.peers() {
        families.insert(Family::of(endpoint.ip()));
        out.key(&endpoints(Family::of(endpoint.ip())), octets(endpoint.ip()));
    }
    let port = node.transit.port.to_be_bytes();
    let between_ports = Rule::new().protocol(Protocol::Udp).is(Field::SourcePort, port).is(Field::Port, port);
    families.into_iter().map(|it| between_ports.clone().lookup([Field::Destination(it)], &endpoints(it))).collect()
}
