//! `bridge postern_ports`: binds each port of the pods' bridge to its pod's addresses.
//!
//! The other tables see the bridge as the link of all its pods, and know each by its address alone.
//!
//! ```text
//! chain prerouting { meta iifkind "veth" goto port }
//! chain port {
//!     icmpv6 type nd-neighbor-advert jump advertisement
//!     iif . ip saddr @pods_ipv4 accept
//!     ip saddr @addresses_ipv4 drop
//!     iif @restricted_links goto restricted
//!     iif @unrestricted_links accept
//!     ether type { ip, ip6, arp } accept
//!     drop
//! }
//! ```

use super::callers::guard::{self, addresses, arrives_on, links, pod_links, pods};
use super::layer::LINK_LOCAL;
use crate::netlink::octets;
use crate::rules::applied::{LocalPod, NodeState};
use crate::rules::nft::{ETHER_TYPE_ARP, Family, Field, Fragment, Hook, Rule, Table, Verdict};

const TABLE: Table = Table::Ports;
/// Before `br_netfilter`, at 0, hands the packet to the other tables.
const PRIORITY: i32 = -200;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

pub fn identify(out: &mut Fragment, pod: &LocalPod) {
    if let Some(port) = pod.port {
        out.key(&pods(TABLE, Family::of(pod.address)), [&port.to_ne_bytes()[..], &octets(pod.address)].concat());
    }
}

pub fn classify(out: &mut Fragment, pod: &LocalPod, restricted: bool) {
    if let Some(port) = pod.port {
        identify(out, pod);
        out.key(&addresses(TABLE, Family::of(pod.address)), octets(pod.address));
        out.key(&pod_links(TABLE, restricted), port.to_ne_bytes());
    }
}

pub fn node(out: &mut Fragment, node: &NodeState) {
    if !node.guarded || !node.has_bridged_pods {
        return;
    }
    let [port, restricted, advertisement] = ["port", "restricted", "advertisement"].map(|name| TABLE.chain(name));
    let other_links = links(TABLE, "other_links");
    for link in &node.other_links {
        out.key(&other_links, link.to_ne_bytes());
    }
    let prerouting = TABLE.base_chain("prerouting", Hook::Prerouting, PRIORITY);
    out.rules(
        &prerouting,
        0,
        [arrives_on(&other_links).accept(), Rule::new().named(Field::InputKind, "veth").goto(&port)],
    );

    // A pod's address is for its own port alone: as a packet's source, and as what ARP or neighbour discovery claims.
    let bound = |rule: Rule, claim: Field, family: Family| {
        let own = rule.clone().lookup([Field::InputLink, claim], &pods(TABLE, family));
        [own.accept(), rule.lookup([claim], &addresses(TABLE, family)).drop()]
    };
    let arp = || Rule::new().is(Field::EtherType, ETHER_TYPE_ARP);
    let mut rules = vec![Rule::new().icmpv6(NEIGHBOUR_ADVERTISEMENT, NEIGHBOUR_ADVERTISEMENT).jump(&advertisement)];
    rules.extend(Family::BOTH.into_iter().flat_map(|family| bound(Rule::new(), Field::Source(family), family)));
    rules.extend(bound(arp(), Field::ArpSender, Family::V4));
    rules
        .extend([arrives_on(&pod_links(TABLE, true)).goto(&restricted), arrives_on(&pod_links(TABLE, false)).accept()]);
    // The other tables hold an unknown port's IP packets. They see no other frames, nor one with a VLAN tag.
    rules.extend(Family::BOTH.map(|family| Rule::new().is(Field::EtherType, family.ether_type()).accept()));
    rules.extend([arp().accept(), Rule::new().drop()]);
    out.rules(&port, 0, rules);

    let own = Rule::new().lookup([Field::InputLink, Field::NeighbourTarget], &pods(TABLE, Family::V6));
    let rules = [
        own.then(Verdict::Return),
        Rule::new().lookup([Field::NeighbourTarget], &addresses(TABLE, Family::V6)).drop(),
        Rule::new().between(Field::NeighbourTarget, LINK_LOCAL).then(Verdict::Return),
        arrives_on(&pod_links(TABLE, true)).drop(),
    ];
    out.rules(&advertisement, 0, rules);

    let as_a_router = Rule::new().icmpv6(ROUTER_ADVERTISEMENT, ROUTER_ADVERTISEMENT).drop();
    let rules = [as_a_router].into_iter().chain(guard::discovery().map(Rule::accept)).chain([Rule::new().drop()]);
    out.rules(&restricted, 0, rules);
}
