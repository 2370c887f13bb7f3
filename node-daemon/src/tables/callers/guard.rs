//! Stops packets from pods' links that no classified pod has sent: forgeries, and a new pod's first moments.

use std::sync::Arc;

use postern_policy::Protocol;

use super::TABLE;
use crate::labels::OVERHEARD;
use crate::netlink::octets;
use crate::network::links::POD_LINK_KINDS;
use crate::nft::{Family, Field, Fragment, Hook, Rule, Set, SetKind};
use crate::tables::layer::to_resolvers;
use crate::tables::targets::in_ranges;
use crate::world::{LocalPod, NodeState};

/// After connection tracking, at -200, and before destination NAT.
const PRIORITY: i32 = -190;
const RTN_UNICAST: u32 = 1;
const DHCPV6_CLIENT: u16 = 546;

fn key(family: Family) -> [Field; 2] {
    [Field::InputLink, Field::Source(family)]
}

fn pods(family: Family) -> Arc<Set> {
    TABLE.set(format!("pods_{}", family.name()), SetKind::Keys, &key(family))
}

/// With the link in the key, a new pod on a dead pod's address is not taken for it.
pub fn classify(out: &mut Fragment, pod: &LocalPod) {
    out.key(&pods(Family::of(pod.address)), [&pod.link.to_ne_bytes()[..], &octets(pod.address)].concat());
}

/// ```text
/// chain prerouting {
///     iif lo accept
///     iif . ip saddr @pods_ipv4 accept
///     iif @uplinks accept
///     meta iifkind "veth" goto stranger
/// }
/// ```
pub fn node(out: &mut Fragment, node: &NodeState) {
    let (prerouting, stranger) = (TABLE.base_chain("prerouting", Hook::Prerouting, PRIORITY), TABLE.chain("stranger"));
    let uplinks = TABLE.set("uplinks", SetKind::Keys, &[Field::InputLink]);
    node.uplinks.iter().for_each(|link| out.key(&uplinks, link.to_ne_bytes()));
    out.rule(&prerouting, 0, Rule::new().over_loopback().accept());
    out.rules(&prerouting, 1, Family::BOTH.map(|family| Rule::new().lookup(key(family), &pods(family)).accept()));
    out.rule(&prerouting, 3, Rule::new().lookup([Field::InputLink], &uplinks).accept());
    out.rules(&prerouting, 4, POD_LINK_KINDS.map(|kind| of_kind(kind).goto(&stranger)));

    let link_local = || {
        let (mask, prefix) = (0xffc0_u128 << 112, 0xfe80_u128 << 112);
        Rule::new().is(Field::Source(Family::V6).masked(mask.to_be_bytes()), prefix.to_be_bytes())
    };
    let mut rules = vec![
        // Neighbour and multicast discovery, which ends at this node.
        Rule::new().icmpv6(130, 143).is_not(Field::DestinationType, RTN_UNICAST.to_ne_bytes()).accept(),
        Rule::new().is(Field::ReturnLink, 0_u32.to_ne_bytes()).drop(),
        // The reverse-path check lets this source through for DHCP, which virtual machines on a bridge need.
        of_kind("veth").is(Field::Source(Family::V4), [0; 4]).drop(),
        Rule::new().reply().accept(),
    ];
    // Whose look-up this is will be known a moment later, and its answer may matter then.
    rules.extend(to_resolvers(TABLE, false).map(|rule| rule.label(OVERHEARD).accept()));
    // No pod is known by its link-local address, from which it could reach the node unjudged.
    rules.push(link_local().protocol(Protocol::Udp).is(Field::Port, DHCPV6_CLIENT.to_be_bytes()).accept());
    rules.push(link_local().drop());
    // Dropped, not rejected: the pod's own retry gets through once it is classified.
    let private =
        node.cluster.private.map(|plan| Rule::new().between(Field::Destination(Family::V6), plan.tenant_bounds()));
    let held = in_ranges(out, TABLE, &Rule::new(), Field::Source, &node.held_ranges);
    out.rules(&stranger, 0, rules.into_iter().chain(held.into_iter().chain(private).map(Rule::drop)));
}

fn of_kind(kind: &str) -> Rule {
    Rule::new().named(Field::InputKind, kind)
}
