//! Stops what no known pod has sent from a link that could be a pod's: forgeries, and a new pod's first moments.
//!
//! A restricted pod can send from its own addresses alone. Any other pod, and a link that is no pod's, can send from
//! every address that would not make it pass for someone else here, so routers and load balancers keep working.

use std::sync::Arc;

use postern_policy::{CidrList, Protocol};

use super::TABLE;
use crate::host::pods::probe;
use crate::netlink::octets;
use crate::network::links::POD_LINK_KINDS;
use crate::rules::applied::{LocalPod, NodeState};
use crate::rules::nft::{Chain, Family, Field, Fragment, Hook, Rule, Set, SetKind, Table, Verdict};
use crate::rules::tables::layer::{BEFORE_MASQUERADE, from_resolvers, resolvers, to_resolvers};
use crate::rules::tables::targets::in_ranges;

/// After connection tracking, at -200, and before destination NAT.
const PRIORITY: i32 = -190;
/// Connection tracking puts fragments together at -400.
const BEFORE_REASSEMBLY: i32 = -450;
/// The flag that more fragments follow, and the offset.
const FRAGMENT_BITS: u16 = 0x3fff;
const NEIGHBOUR_DISCOVERY: (u8, u8) = (133, 136);
const MULTICAST_DISCOVERY: (u8, u8) = (130, 143);

/// Pairs of a link and an address that may come from it.
pub fn pods(table: Table, family: Family) -> Arc<Set> {
    table.set(format!("pods_{}", family.name()), SetKind::Keys, &[Field::InputLink, Field::Source(family)])
}

/// The addresses of all pods on this node.
pub fn addresses(table: Table, family: Family) -> Arc<Set> {
    table.set(format!("addresses_{}", family.name()), SetKind::Keys, &[Field::Source(family)])
}

/// The set of links of this name.
pub fn links(table: Table, name: &str) -> Arc<Set> {
    table.set(name, SetKind::Keys, &[Field::InputLink])
}

/// The links of restricted pods, or those of the other pods.
pub fn pod_links(table: Table, restricted: bool) -> Arc<Set> {
    links(table, if restricted { "restricted_links" } else { "unrestricted_links" })
}

/// The uplinks, and the other links that are known to be no pod's.
pub fn links_of_no_pod(out: &mut Fragment, node: &NodeState) -> [Arc<Set>; 2] {
    [("uplinks", &node.uplinks), ("other_links", &node.other_links)].map(|(name, members)| {
        let set = links(TABLE, name);
        for link in members.iter() {
            out.key(&set, link.to_ne_bytes());
        }
        set
    })
}

/// The node's own addresses of one family.
pub fn own_addresses(out: &mut Fragment, node: &NodeState, family: Family) -> Arc<Set> {
    let set = TABLE.set(format!("own_{}", family.name()), SetKind::Keys, &[Field::Source(family)]);
    for &address in node.own_addresses.iter().flatten().filter(|&&it| Family::of(it) == family) {
        out.key(&set, octets(address));
    }
    set
}

pub fn arrives_on(links: &Arc<Set>) -> Rule {
    Rule::new().lookup([Field::InputLink], links)
}

/// With the link in the key, a new pod on a dead pod's address is not taken for it.
pub fn identify(out: &mut Fragment, pod: &LocalPod, link: u32) {
    out.key(&pods(TABLE, Family::of(pod.address)), [&link.to_ne_bytes()[..], &octets(pod.address)].concat());
}

pub fn note_address(out: &mut Fragment, pod: &LocalPod) {
    out.key(&addresses(TABLE, Family::of(pod.address)), octets(pod.address));
}

/// A bridge is the link of many pods, so its ports are told apart in a table of their own.
pub fn classify(out: &mut Fragment, pod: &LocalPod, restricted: bool) {
    note_address(out, pod);
    if pod.port.is_none() {
        out.key(&pod_links(TABLE, restricted), pod.link.to_ne_bytes());
    }
    for link in &pod.links_without_address {
        out.key(&pod_links(TABLE, restricted), link.to_ne_bytes());
    }
}

/// Gives the daemon's [`probe`] of this pod its source.
///
/// ```text
/// chain probe { tcp dport 0 meta skuid 0 ip daddr @addresses_ipv4 snat ip to 192.0.0.8 }
/// ```
pub fn allow_probe(out: &mut Fragment, pod: &LocalPod) {
    let family = Family::of(pod.address);
    let from_root =
        Rule::new().protocol(Protocol::Tcp).is(Field::Port, probe::PORT.to_be_bytes()).is(Field::Uid, [0; 4]);
    let to_a_pod = from_root.lookup([Field::Destination(family)], &addresses(TABLE, family));
    let source = probe::SOURCES[usize::from(pod.address.is_ipv6())];
    out.rule(&TABLE.base_chain("probe", Hook::SourceNat, BEFORE_MASQUERADE), 0, to_a_pod.translate_to(source));
}

/// Keeps all that is on this node from sending as a host in these ranges.
pub fn reserve(out: &mut Fragment, ranges: &CidrList) {
    for rule in in_ranges(out, TABLE, &Rule::new(), Field::Source, ranges) {
        out.rule(&unbound(), 1, rule.drop());
    }
}

/// For a sender that is not bound to addresses of its own.
fn unbound() -> Arc<Chain> {
    TABLE.chain("unbound")
}

/// ```text
/// chain prerouting {
///     iif lo accept
///     iif . ip saddr @pods_ipv4 accept
///     iif @uplinks accept
///     meta iifkind "veth" goto stranger
/// }
/// chain stranger {
///     iif @restricted_links drop
///     iif @other_links goto unbound
///     udp sport 53 ip saddr @resolvers_ipv4 jump as_resolver
///     iif @unrestricted_links goto unbound
///     goto unknown
/// }
/// chain unbound { ip saddr @addresses_ipv4 drop }
/// ```
pub fn node(out: &mut Fragment, node: &NodeState) {
    let (prerouting, stranger) = (TABLE.base_chain("prerouting", Hook::Prerouting, PRIORITY), TABLE.chain("stranger"));
    let [_, other_links] = links_of_no_pod(out, node);
    sort_out_strangers(out, node, &prerouting, &stranger);
    fragments(out, node);
    for family in Family::BOTH {
        out.rule(&unbound(), 0, Rule::new().lookup([Field::Source(family)], &addresses(TABLE, family)).drop());
    }

    let (unknown, as_resolver) = (unknown(out, node), as_resolver(out, node));
    let mut rules = Vec::from(discovery().map(Rule::accept));
    rules.extend([arrives_on(&pod_links(TABLE, true)).drop(), arrives_on(&other_links).goto(&unbound())]);
    rules.extend(from_resolvers(TABLE).map(|rule| rule.jump(&as_resolver)));
    rules.extend([arrives_on(&pod_links(TABLE, false)).goto(&unbound()), Rule::new().goto(&unknown)]);
    out.rules(&stranger, 0, rules);
    // Neighbour discovery has the hop limit 255 until it is routed, so this keeps it on its link.
    let routed = Rule::new().icmpv6(NEIGHBOUR_DISCOVERY.0, NEIGHBOUR_DISCOVERY.1).is(Field::HopLimit, [254]);
    out.rule(&super::last_hook("forward", Hook::Forward), 2, routed.drop());
}

/// Has `chain` send on to `stranger` what comes from a link that could be a pod's, and not from that pod's address.
fn sort_out_strangers(out: &mut Fragment, node: &NodeState, chain: &Arc<Chain>, stranger: &Arc<Chain>) {
    let [uplinks, _] = links_of_no_pod(out, node);
    out.rule(chain, 0, Rule::new().over_loopback().accept());
    for family in Family::BOTH {
        let own = Rule::new().lookup([Field::InputLink, Field::Source(family)], &pods(TABLE, family));
        out.rule(chain, 1, own.accept());
    }
    out.rule(chain, 2, arrives_on(&uplinks).accept());
    // Rules that are restored after a reboot know no link by its index, and must not cut the node off.
    if node.uplinks.is_empty() {
        for name in &node.lasting_link_names {
            out.rule(chain, 3, Rule::new().named(Field::InputName, name).accept());
        }
    }
    out.rules(chain, 4, POD_LINK_KINDS.map(|kind| Rule::new().named(Field::InputKind, kind).goto(stranger)));
}

/// A datagram that was put together shows only the link of the fragment that came last. So each fragment is checked by
/// itself, or a pod could supply the end of someone else's datagram, such as a resolver's answer.
///
/// ```text
/// chain before_reassembly { ip frag-off & 0x3fff != 0 goto fragment; exthdr frag exists goto fragment }
/// chain strangers_fragment { iif @restricted_links drop; iif @other_links goto unbound; ip saddr @resolvers_ipv4 drop; goto unbound }
/// ```
fn fragments(out: &mut Fragment, node: &NodeState) {
    let [fragment, stranger] = ["fragment", "strangers_fragment"].map(|name| TABLE.chain(name));
    let in_ipv4 = Rule::new().is_not(Field::FragmentOffset.masked(FRAGMENT_BITS.to_be_bytes()), [0, 0]);
    let in_ipv6 = Rule::new().is(Field::HasFragmentHeader, [1]);
    let first = TABLE.base_chain("before_reassembly", Hook::Prerouting, BEFORE_REASSEMBLY);
    out.rules(&first, 0, [in_ipv4, in_ipv6].map(|rule| rule.goto(&fragment)));
    sort_out_strangers(out, node, &fragment, &stranger);

    let [_, other_links] = links_of_no_pod(out, node);
    out.rules(&stranger, 0, [arrives_on(&pod_links(TABLE, true)).drop(), arrives_on(&other_links).goto(&unbound())]);
    for family in Family::BOTH {
        out.rule(&stranger, 2, Rule::new().lookup([Field::Source(family)], &resolvers(TABLE, family)).drop());
    }
    out.rule(&stranger, 3, Rule::new().goto(&unbound()));
}

/// The chain for a pod that sends a resolver's answer, and is not that resolver. It may be a router on the way from it. For
/// a client on this node the answer passes, and is not learnt. Another node could not tell it from a real one.
///
/// ```text
/// chain as_resolver { ct direction reply ct original ip saddr @addresses_ipv4 return; drop }
/// ```
fn as_resolver(out: &mut Fragment, node: &NodeState) -> Arc<Chain> {
    let chain = TABLE.chain("as_resolver");
    for family in Family::BOTH {
        for clients in [addresses(TABLE, family), own_addresses(out, node, family)] {
            out.rule(&chain, 0, Rule::new().reply().lookup([Field::Opener(family)], &clients).then(Verdict::Return));
        }
    }
    out.rule(&chain, 1, Rule::new().drop());
    chain
}

/// Neighbour and multicast discovery, which every pod needs, from whatever address it has.
pub fn discovery() -> [Rule; 2] {
    let link_scope = (0xff02_u128 << 112, (0xff03_u128 << 112) - 1);
    [
        Rule::new().icmpv6(NEIGHBOUR_DISCOVERY.0, NEIGHBOUR_DISCOVERY.1).is(Field::HopLimit, [255]),
        Rule::new()
            .icmpv6(MULTICAST_DISCOVERY.0, MULTICAST_DISCOVERY.1)
            .between(Field::Destination(Family::V6), link_scope),
    ]
}

/// The chain for a link that may be a new pod's. It drops and does not reject, so that the pod's own retry gets through
/// once the pod is known.
fn unknown(out: &mut Fragment, node: &NodeState) -> Arc<Chain> {
    let mut rules = vec![Rule::new().reply().goto(&unbound())];
    rules.extend(to_resolvers(TABLE, false).map(Rule::accept));
    if let Some(plan) = node.cluster.private {
        rules.push(Rule::new().between(Field::Destination(Family::V6), plan.tenant_bounds()).drop());
    }
    rules.push(if node.holds_unknown_links { Rule::new().drop() } else { Rule::new().goto(&unbound()) });
    let chain = TABLE.chain("unknown");
    out.rules(&chain, 0, rules);
    for rule in in_ranges(out, TABLE, &Rule::new().original(), Field::Source, &node.held_ranges) {
        out.rule(&unbound(), 1, rule.drop());
    }
    chain
}
