//! `inet federation`: who may send into a bridge, and what its far side reaches here.
//!
//! Each node judges its own senders, and the gateway that holds the bridge trusts the other nodes to have done so.
//! Sources are never changed, in either direction.
//!
//! ```text
//! chain forward { iifname "fed0" goto arriving; ip daddr REMOTE goto to_partner; oifname "fed0" drop }
//! chain arriving { ip saddr REMOTE goto from_partner; drop }
//! chain from_partner { ct direction reply accept; jump open_partner; reject }
//! chain to_partner { rt ip nexthop != GATEWAY drop; ct direction reply accept; ip saddr @senders_partner_ipv4 accept; reject }
//! chain open_partner { ct original ip saddr SOURCES ct original ip daddr CLUSTER_IP ct original proto-dst 443 accept }
//! ```

use std::sync::Arc;

use postern_policy::gateway::ServicePort;
use postern_policy::{Cidr, CidrList};

use super::callers::guard;
use super::layer::{BEFORE_MASQUERADE, CallerKind, caller_set, closed_sockets, state};
use super::reject::{reject, reject_after_nat};
use super::targets::in_ranges;
use super::transit::{from_tunnel, into_tunnel, on_untrusted_link};
use crate::netlink::octets;
use crate::network::links::{LOOPBACK, POD_LINK_KINDS};
use crate::network::{BRIDGE_DEVICE, TRANSIT_DEVICE};
use crate::rules::applied::transit::Way;
use crate::rules::applied::{AppliedState, BridgeState, Course, NodeState, TenantState};
use crate::rules::nft::{Chain, Family, Field, Fragment, Hook, Rule, Set, SetKind, Table};

const TABLE: Table = Table::Federation;
const LAST: u32 = u32::MAX;

fn base(name: &str, hook: Hook) -> Arc<Chain> {
    TABLE.base_chain(name, hook, 0)
}

fn translate() -> Arc<Chain> {
    TABLE.base_chain("translate", Hook::SourceNat, BEFORE_MASQUERADE)
}

/// Translating a source to itself keeps the CNI's and kube-proxy's masquerade from translating it.
fn keep_source(rule: &Rule) -> impl Iterator<Item = Rule> {
    Family::BOTH.into_iter().filter_map(|family| rule.and(&Rule::new().translate(Field::Source(family), None)))
}

fn senders(bridge: &str, field: Field) -> Arc<Set> {
    caller_set(TABLE, &format!("senders_{bridge}"), SetKind::Keys, field)
}

/// The addresses of the senders' pods on all nodes.
fn relayed(bridge: &str, family: Family) -> Arc<Set> {
    caller_set(TABLE, &format!("relayed_{bridge}"), SetKind::Keys, Field::Source(family))
}

fn opened(bridge: &str) -> Arc<Chain> {
    TABLE.chain(format!("open_{bridge}"))
}

/// A gateway's device is closed whatever bridges there are, also while one is being taken down.
pub fn node(out: &mut Fragment, node: &NodeState) {
    if !node.is_gateway() {
        return;
    }
    let (arriving, from_partner) = (TABLE.chain("arriving"), Rule::new().named(Field::InputName, BRIDGE_DEVICE));
    let to_partner = Rule::new().named(Field::OutputName, BRIDGE_DEVICE);
    out.rule(&base("input", Hook::Input), 0, from_partner.clone().goto(&arriving));
    out.rules(
        &base("forward", Hook::Forward),
        0,
        [from_partner.clone().clamp_segments(), from_partner.clone().goto(&arriving)],
    );
    out.rule(&base("forward", Hook::Forward), LAST, to_partner.clone().drop());
    out.rule(&base("output", Hook::Output), LAST, to_partner.drop());
    out.rule(&arriving, LAST, Rule::new().drop());
    out.rules(&translate(), 0, keep_source(&from_partner));
    if node.transit.reached(Way::Tunnel).next().is_some() {
        keep_to_the_tunnel(out, &from_partner, node);
    }
}

/// What a partner has sent must not go on in the clear, for want of a route or because its pod is not known yet. This has a
/// chain of its own and comes second, so that what is not allowed is still rejected.
///
/// ```text
/// chain after_forward { iifname "fed0" goto onward }
/// chain onward { ip daddr @behind_tunnel_ipv4 oifname != "transit0" drop; oif UNTRUSTED drop }
/// ```
fn keep_to_the_tunnel(out: &mut Fragment, from_partner: &Rule, node: &NodeState) {
    let behind_tunnel = |family: Family| caller_set(TABLE, "behind_tunnel", SetKind::Keys, Field::Source(family));
    for &address in node.transit.neighbours.values().flat_map(|neighbour| &neighbour.bridged) {
        out.key(&behind_tunnel(Family::of(address)), octets(address));
    }
    let past_the_tunnel = Family::BOTH.map(|family| {
        let to_such_a_node = Rule::new().lookup([Field::Destination(family)], &behind_tunnel(family));
        to_such_a_node.not_named(Field::OutputName, TRANSIT_DEVICE)
    });
    let astray = past_the_tunnel.into_iter().chain(on_untrusted_link(node, Field::OutputLink));
    let mut rules = Vec::from_iter(astray.map(Rule::drop));
    // With no direct path there is only the tunnel and this node's own pods. Any other link may be the CNI's overlay.
    if !node.untrusted_links.is_empty() {
        let to_a_pod = POD_LINK_KINDS.map(|kind| Rule::new().named(Field::OutputKind, kind));
        rules.extend(to_a_pod.into_iter().chain([into_tunnel()]).map(Rule::accept));
        rules.push(Rule::new().drop());
    }
    let onward = TABLE.chain("onward");
    out.rule(&TABLE.base_chain("after_forward", Hook::Forward, 1), 0, from_partner.clone().goto(&onward));
    out.rules(&onward, 0, rules);
}

pub fn bridge(out: &mut Fragment, key: &str, bridge: &BridgeState, node: &NodeState) {
    let remote = &bridge.tunnel.remote;
    guard::reserve(out, remote);
    let refuse = TABLE.chain("refuse");
    let unanswered = [Rule::new().reply().drop(), Rule::new().in_state(state::INVALID).drop()];
    out.rules(&refuse, 0, unanswered.into_iter().chain(reject_after_nat()));
    for (kind, name, hook) in
        [(CallerKind::Pods, "forward", Hook::Forward), (CallerKind::Users, "output", Hook::Output)]
    {
        let leaving = TABLE.chain(format!("to_{key}_{}", kind.name()));
        for rule in in_ranges(out, TABLE, &Rule::new(), Field::Destination, remote) {
            out.rules(&translate(), 2, keep_source(&rule));
            out.rule(&base(name, hook), 2, rule.goto(&leaving));
        }
        let mut rules = Vec::new();
        if kind == CallerKind::Pods {
            // Another machine could otherwise send from the address of one of this node's pods.
            rules.extend(on_untrusted_link(node, Field::InputLink).map(|rule| rule.goto(&refuse)));
        }
        if bridge.tunnel.holder.is_some() {
            rules.extend(sending(out, key, bridge, kind, node));
        }
        out.rules(&leaving, 0, rules.into_iter().chain([Rule::new().goto(&refuse)]));
    }
    // Or it could pose as the partner. This node's own refusals have the partner's address too, and come over loopback.
    let by_another_way = if node.course_to(bridge, true) == Some(Course::Tunnel) {
        vec![Rule::new().not_named(Field::InputName, TRANSIT_DEVICE).is_not(Field::InputLink, LOOPBACK.to_ne_bytes())]
    } else {
        Vec::from_iter(on_untrusted_link(node, Field::InputLink))
    };
    for arriving in by_another_way {
        for rule in in_ranges(out, TABLE, &arriving, Field::Source, remote) {
            out.rule(&base("input", Hook::Input), 0, rule.clone().drop());
            out.rule(&base("forward", Hook::Forward), 0, rule.drop());
        }
    }
    if node.holds(bridge) {
        let entering = TABLE.chain(format!("from_{key}"));
        for rule in in_ranges(out, TABLE, &Rule::new(), Field::Source, remote) {
            out.rule(&TABLE.chain("arriving"), 1, rule.goto(&entering));
        }
        let rules =
            [Rule::new().reply().accept(), Rule::new().jump(&opened(key)), Rule::new().in_state(state::INVALID).drop()];
        out.rules(&entering, 0, rules.into_iter().chain(reject()));
        open(out, key, &Rule::new(), remote, &bridge.tunnel.ingress);
    }
}

/// What may go toward a bridge that carries traffic.
fn sending(out: &mut Fragment, key: &str, bridge: &BridgeState, kind: CallerKind, node: &NodeState) -> Vec<Rule> {
    let mut rules = Vec::from_iter(off_course(bridge, node).into_iter().map(Rule::drop));
    if node.holds(bridge) {
        rules.push(Rule::new().clamp_segments());
        // A reply goes back only while its connection would still be let in, or if it is the refusal itself.
        rules.extend([Rule::new().reply().in_state(state::RELATED).accept(), Rule::new().reply().jump(&opened(key))]);
        rules.push(Rule::new().reply().drop());
    } else {
        if node.course_to(bridge, true) == Some(Course::Tunnel) {
            rules.push(Rule::new().clamp_segments());
        }
        rules.push(Rule::new().reply().accept());
    }
    rules.extend(kind.fields().iter().map(|&field| Rule::new().lookup([field], &senders(key, field)).accept()));
    match (kind, &node.fabric) {
        (CallerKind::Users, _) => {
            let [other_user, closed_socket] = closed_sockets(out, TABLE);
            rules.extend([other_user, closed_socket.accept()]);
        }
        (CallerKind::Pods, Some(fabric)) if node.holds(bridge) => {
            // The tunnel takes from each node only that node's own addresses.
            rules.push(from_tunnel().as_dialled().accept());
            let nodes = fabric.nodes.iter().flat_map(|node| node.addresses.iter().copied().map(Cidr::from));
            let cluster: CidrList = fabric.pod_ranges.iter().chain(nodes).collect();
            for link in node.uplinks.difference(&node.untrusted_links) {
                // What is translated here, such as a node port, was judged there by another destination.
                let from_a_node = Rule::new().is(Field::InputLink, link.to_ne_bytes()).as_dialled();
                rules
                    .extend(in_ranges(out, TABLE, &from_a_node, Field::Source, &cluster).into_iter().map(Rule::accept));
                // Where Nodes have no podCIDRs, only the Rosters tell a sender's pod from another machine.
                for family in Family::BOTH {
                    rules.push(from_a_node.clone().lookup([Field::Source(family)], &relayed(key, family)).accept());
                }
            }
        }
        (CallerKind::Pods, _) => {}
    }
    rules
}

/// Without its route a packet would take the default one, in the clear. The sender's retry comes after the repair.
fn off_course(bridge: &BridgeState, node: &NodeState) -> Vec<Rule> {
    if node.holds(bridge) {
        return vec![Rule::new().not_named(Field::OutputName, BRIDGE_DEVICE)];
    }
    let elsewhere = |family: Family| match node.course_to(bridge, family == Family::V4) {
        Some(Course::NextHop(gateway)) => Rule::new().is_not(Field::NextHop(family), octets(gateway)),
        Some(Course::Tunnel) => Rule::of_family(family).not_named(Field::OutputName, TRANSIT_DEVICE),
        None => Rule::new().between(Field::Destination(family), (0, u128::MAX)),
    };
    Family::BOTH.map(elsewhere).into()
}

fn open(out: &mut Fragment, bridge: &str, when: &Rule, sources: &CidrList, ports: &[ServicePort]) {
    for port in ports {
        let to_service = when
            .clone()
            .in_range(Field::Dialled(Family::of(port.address)), port.address.into())
            .is(Field::TrackedProtocol, [port.protocol.number()])
            .is(Field::DialledPort, port.port.to_be_bytes());
        for rule in in_ranges(out, TABLE, &to_service, Field::Opener, sources) {
            out.rule(&opened(bridge), 0, rule.accept());
        }
    }
}

pub fn tenant(out: &mut Fragment, name: &str, tenant: &TenantState, applied: &AppliedState) {
    for grant in &tenant.grants {
        // The daemon removes a grant when it expires. The rule's own test holds while no daemon does.
        open(out, &grant.bridge, &Rule::new().before(grant.expires), &grant.sources, &grant.ports);
    }
    for crossing in applied.crossings().iter().filter(|crossing| crossing.senders.iter().any(|sender| sender == name)) {
        for caller in tenant.residents() {
            out.key(&senders(crossing.bridge, caller.field()), caller.key());
        }
        if applied.held_bridges().any(|(key, _)| key == crossing.bridge) {
            for &it in tenant.members.iter() {
                out.key(&relayed(crossing.bridge, Family::of(it)), octets(it));
            }
        }
    }
}
