//! What is different about the tables in a pod's own network namespace. They judge at `output` what a node's judge at
//! `forward`, and they must bind the pod to its addresses without a link to go by.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::callers::guard;
use super::layer::state;
use crate::network::links::LOOPBACK;
use crate::rules::applied::PodLinks;
use crate::rules::nft::{Chain, ETHER_TYPE_ARP, Family, Field, Fragment, Hook, Rule, Table};

/// After connection tracking, at -200, and before a service mesh's NAT.
const GUARD_PRIORITY: i32 = -190;
/// The types of ICMPv6 for neighbour and multicast discovery.
const DISCOVERY: (u8, u8) = (130, 143);

/// The rules that take `127.0.0.0/8`, or `::/120`, in a field. A service mesh sends from such addresses as `::6`.
fn loopback(field: fn(Family) -> Field) -> [Rule; 2] {
    let ipv4 = (Ipv4Addr::new(127, 0, 0, 0).to_bits().into(), Ipv4Addr::new(127, 255, 255, 255).to_bits().into());
    let ipv6 = (Ipv6Addr::LOCALHOST.to_bits(), 0xff);
    [(IpAddr::from(Ipv4Addr::LOCALHOST), ipv4), (Ipv6Addr::LOCALHOST.into(), ipv6)]
        .map(|(address, bounds)| Rule::new().between(field(Family::of(address)), bounds))
}

/// Matches what a program has sent. The kernel's own packets have no UID.
fn from_a_program() -> Rule {
    Rule::new().is_not(Field::Uid, u32::MAX.to_ne_bytes())
}

/// A base chain at `input` or `output`, whose rank 0 passes what stays in the pod and what the node judges.
///
/// ```text
/// chain output { oif lo accept; ct status dnat ip daddr 127.0.0.0/8 accept }
/// ```
pub fn base_chain(
    out: &mut Fragment,
    table: Table,
    (name, hook): (&str, Hook),
    priority: i32,
    links: &PodLinks,
) -> Arc<Chain> {
    let chain = table.base_chain(name, hook, priority);
    let field = if hook == Hook::Input { Field::InputLink } else { Field::OutputLink };
    for link in [LOOPBACK].into_iter().chain(links.to_node) {
        out.rule(&chain, 0, Rule::new().is(field, link.to_ne_bytes()).accept());
    }
    // A packet that a mesh has redirected to its sidecar still shows the link that it had before.
    if hook == Hook::Output {
        for to_loopback in loopback(Field::Destination).iter().filter_map(|it| Rule::new().translated().and(it)) {
            out.rule(&chain, 0, to_loopback.accept());
        }
    }
    chain
}

/// Lets a restricted pod send only through its kernel's IP stack, and only from its own addresses.
///
/// That holds over loopback too. A packet that seems to come from elsewhere would make the pod the replying side of a
/// connection to there. And a program could give a packet for any address the marks of neighbour discovery.
///
/// ```text
/// chain sources { oif lo goto looped; icmpv6 type 130-143 meta skuid != -1 drop; ip saddr @addresses_ipv4 accept; drop }
/// chain looped { ct direction reply accept; ip saddr @addresses_ipv4 accept; ip saddr 127.0.0.0/8 accept; drop }
/// chain forward { drop }
/// ```
pub fn guard(out: &mut Fragment, links: &PodLinks) {
    const TABLE: Table = Table::Callers;
    let (sources, looped) = (TABLE.base_chain("sources", Hook::Output, GUARD_PRIORITY), TABLE.chain("looped"));
    let own = Family::BOTH.map(|it| Rule::new().lookup([Field::Source(it)], &guard::addresses(TABLE, it)));
    let leaves_by = |link: u32| Rule::new().is(Field::OutputLink, link.to_ne_bytes());

    let mut rules = vec![leaves_by(LOOPBACK).goto(&looped)];
    rules.extend(links.to_node.map(|link| leaves_by(link).accept()));
    rules.extend(Rule::new().icmpv6(DISCOVERY.0, DISCOVERY.1).and(&from_a_program()).map(Rule::drop));
    rules.extend(own.iter().cloned().chain(guard::discovery()).map(Rule::accept));
    out.rules(&sources, 0, rules.into_iter().chain([Rule::new().drop()]));

    let answers = [Rule::new().reply(), Rule::new().in_state(state::RELATED)];
    let harmless = answers.into_iter().chain(own).chain(loopback(Field::Source));
    out.rules(&looped, 0, harmless.map(Rule::accept).chain([Rule::new().drop()]));
    // What a packet socket sends over loopback meets no `output` hook.
    let arriving = TABLE.base_chain("prerouting", Hook::Prerouting, GUARD_PRIORITY);
    out.rule(&arriving, 0, Rule::new().over_loopback().goto(&looped));
    out.rule(&TABLE.base_chain("forward", Hook::Forward, GUARD_PRIORITY), 0, Rule::new().drop());
    for link in &links.judged {
        stop_packet_sockets(out, link);
    }
}

/// A frame from a packet socket has no route, which it cannot feign as it can a mark. Nor has the kernel's own ARP.
///
/// ```text
/// chain eth0 { meta rtclassid != -1 accept; meta skuid != -1 drop; ether type arp accept; drop }
/// ```
fn stop_packet_sockets(out: &mut Fragment, link: &str) {
    let routed = Rule::new().is_not(Field::RouteClass, u32::MAX.to_ne_bytes());
    let arp = Rule::new().is(Field::EtherType, ETHER_TYPE_ARP);
    let rules = [routed.accept(), from_a_program().drop(), arp.accept(), Rule::new().drop()];
    out.rules(&Table::Links.base_chain(link, Hook::Egress, 0), 0, rules);
}
