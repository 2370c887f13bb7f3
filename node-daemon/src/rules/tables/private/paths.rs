//! Between nodes, a private address is in the clear only on a path that is known to be direct. Probes are the exception.
//!
//! ```text
//! chain from_network { ip6 saddr & NODE @direct_ranges accept; ip6 saddr @direct_nodes accept; PROBE accept; drop }
//! chain leaving { oif lo accept; oifname "transit0" accept; ip6 daddr & NODE @direct_ranges accept; PROBE accept; drop }
//! chain probed { iifname "transit0" reject with tcp reset; ip6 saddr @tunnelled drop; reject with tcp reset }
//! ```

use std::sync::Arc;

use postern_policy::Protocol;
use postern_policy::private::AddressPlan;

use super::{DESTINATION, SOURCE};
use crate::host::pods::probe;
use crate::netlink::octets;
use crate::network::VPN_DEVICE;
use crate::network::links::LOOPBACK;
use crate::rules::applied::NodeState;
use crate::rules::applied::transit::{Way, direct_probe_address};
use crate::rules::nft::{Chain, Field, Fragment, Rule, SetKind, Table, Verdict};
use crate::rules::tables::transit::{from_tunnel, into_tunnel};

const RESET: u8 = 4;

pub fn probe() -> Rule {
    Rule::new().protocol(Protocol::Tcp).is(Field::Port, probe::PORT.to_be_bytes())
}

/// The conditions under which a packet may cross the nodes' network. `far_end` is the other node's address in it.
fn in_the_clear(out: &mut Fragment, table: Table, far_end: Field, plan: AddressPlan, node: &NodeState) -> [Rule; 4] {
    let [ranges, nodes] = ["direct_ranges", "direct_nodes"].map(|name| table.set(name, SetKind::Keys, &[SOURCE]));
    for index in node.transit.reached(Way::Direct).filter_map(|(_, neighbour)| neighbour.index) {
        out.key(&ranges, octets(plan.node_range(index).first()));
        out.key(&nodes, octets(plan.transit_address(index)));
    }
    let of_a_node = Rule::new().in_range(far_end, plan.transit_range()).protocol(Protocol::Tcp);
    let port = probe::PORT.to_be_bytes();
    [
        Rule::new().lookup([far_end.prefix(plan.node_range(1))], &ranges),
        Rule::new().lookup([far_end], &nodes),
        of_a_node.clone().is(Field::Port, port),
        of_a_node.is(Field::SourcePort, port).is(Field::TcpFlags.masked([RESET]), [RESET]),
    ]
}

/// The chain for a packet with a private source that has come over the nodes' network.
pub fn from_network(out: &mut Fragment, table: Table, plan: AddressPlan, node: &NodeState) -> Arc<Chain> {
    let (chain, believed) = (table.chain("from_network"), in_the_clear(out, table, SOURCE, plan, node));
    out.rules(&chain, 0, believed.map(Rule::accept).into_iter().chain([Rule::new().drop()]));
    chain
}

/// The chain for a packet that is allowed to go to a private address. While the tunnel's device is gone it would take the
/// default route. It is dropped and not rejected, so that its connection outlives the repair.
pub fn leaving(out: &mut Fragment, table: Table, plan: AddressPlan, node: &NodeState) -> Arc<Chain> {
    let mut allowed = vec![
        Rule::new().is(Field::OutputLink, LOOPBACK.to_ne_bytes()),
        into_tunnel(),
        Rule::new().named(Field::OutputName, VPN_DEVICE),
    ];
    allowed.extend(in_the_clear(out, table, DESTINATION, plan, node));
    let chain = table.chain("leaving");
    if node.transit.peers().next().is_some() {
        out.rules(&chain, 0, into_tunnel().and(&Rule::new().clamp_segments()));
    }
    out.rules(&chain, 1, allowed.into_iter().map(Rule::accept).chain([Rule::new().drop()]));
    chain
}

/// The chain for another node's probe. A node that has chosen the tunnel answers only there, so the other chooses it too.
/// The rule's own reset gets past a host firewall that would drop the probe.
pub fn probed(out: &mut Fragment, table: Table, plan: AddressPlan, node: &NodeState) -> Arc<Chain> {
    let (chain, tunnelled) = (table.chain("probed"), table.set("tunnelled", SetKind::Keys, &[SOURCE]));
    for (name, neighbour) in node.transit.reached(Way::Tunnel) {
        out.key(&tunnelled, octets(direct_probe_address(plan, name, neighbour.index)));
    }
    let answer = Rule::new().protocol(Protocol::Tcp).then(Verdict::Reset);
    out.rules(
        &chain,
        0,
        from_tunnel().and(&answer).into_iter().chain([Rule::new().lookup([SOURCE], &tunnelled).drop(), answer]),
    );
    chain
}
