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
use crate::netlink::octets;
use crate::network::BRIDGE_DEVICE;
use crate::rules::applied::{AppliedState, BridgeState, NodeState, TenantState};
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
    let (arriving, from_tunnel) = (TABLE.chain("arriving"), Rule::new().named(Field::InputName, BRIDGE_DEVICE));
    let into_tunnel = Rule::new().named(Field::OutputName, BRIDGE_DEVICE);
    out.rule(&base("input", Hook::Input), 0, from_tunnel.clone().goto(&arriving));
    out.rules(
        &base("forward", Hook::Forward),
        0,
        [from_tunnel.clone().clamp_segments(), from_tunnel.clone().goto(&arriving)],
    );
    out.rule(&base("forward", Hook::Forward), LAST, into_tunnel.clone().drop());
    out.rule(&base("output", Hook::Output), LAST, into_tunnel.drop());
    out.rule(&arriving, LAST, Rule::new().drop());
    out.rules(&translate(), 0, keep_source(&from_tunnel));
}

pub fn bridge(out: &mut Fragment, key: &str, bridge: &BridgeState, node: &NodeState) {
    let remote = &bridge.tunnel.remote;
    guard::reserve(out, remote);
    for (kind, name, hook) in
        [(CallerKind::Pods, "forward", Hook::Forward), (CallerKind::Users, "output", Hook::Output)]
    {
        let leaving = TABLE.chain(format!("to_{key}_{}", kind.name()));
        for rule in in_ranges(out, TABLE, &Rule::new(), Field::Destination, remote) {
            out.rules(&translate(), 2, keep_source(&rule));
            out.rule(&base(name, hook), 2, rule.goto(&leaving));
        }
        let admitted = if bridge.tunnel.holder.is_some() { sending(out, key, bridge, kind, node) } else { Vec::new() };
        let unanswered = [Rule::new().reply().drop(), Rule::new().in_state(state::INVALID).drop()];
        out.rules(&leaving, 0, admitted.into_iter().chain(unanswered).chain(reject_after_nat()));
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
        rules.push(Rule::new().reply().accept());
    }
    rules.extend(kind.fields().iter().map(|&field| Rule::new().lookup([field], &senders(key, field)).accept()));
    match (kind, &node.fabric) {
        (CallerKind::Users, _) => rules.extend(closed_sockets(out, TABLE)),
        (CallerKind::Pods, Some(fabric)) if node.holds(bridge) => {
            let nodes = fabric.nodes.iter().flat_map(|node| node.addresses.iter().copied().map(Cidr::from));
            let cluster: CidrList = fabric.pod_ranges.iter().chain(nodes).collect();
            for link in &node.uplinks {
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
    let elsewhere = |family: Family| match node.way_to(bridge, family == Family::V4) {
        Some(gateway) => Rule::new().is_not(Field::NextHop(family), octets(gateway)),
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
            for &it in &tenant.members {
                out.key(&relayed(crossing.bridge, Family::of(it)), octets(it));
            }
        }
    }
}
