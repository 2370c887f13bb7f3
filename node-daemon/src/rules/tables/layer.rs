//! What all tables have in common: how callers are keyed, and which packets need no judging.

use std::sync::Arc;

use postern_policy::{DNS_PORT, Protocol};

use super::denial::Denier;
use super::reject::reject;
use super::{pod, services, transit};
use crate::netlink::octets;
use crate::network::links::LOOPBACK;
use crate::rules::applied::{Identity, NodeState};
use crate::rules::labels::{ADMITTED, SHARED};
use crate::rules::nft::{Chain, Family, Field, Fragment, Hook, Rule, Set, SetKind, Table};

/// The bits of `ct state`.
pub mod state {
    pub const INVALID: u32 = 1;
    pub const ESTABLISHED: u32 = 2;
    pub const RELATED: u32 = 4;
    pub const NEW: u32 = 8;
    pub const UNTRACKED: u32 = 64;
    pub const VALID: u32 = ESTABLISHED | RELATED | NEW | UNTRACKED;
}

pub const ICMP: u8 = 1;
pub const ICMPV6: u8 = 58;
/// A bit of `ct status`.
const DESTINATION_NAT: u32 = 1 << 5;
/// The bounds of `fe80::/10`.
pub const LINK_LOCAL: (u128, u128) = (0xfe80 << 112, (0xfec0 << 112) - 1);
/// After destination NAT, at -100.
const PRIORITY: i32 = 0;
/// The CNI and kube-proxy masquerade at 100, and only the first translation of a connection counts.
pub const BEFORE_MASQUERADE: i32 = 90;
/// The ranks below this are taken by [`entry`], and by the verdicts on Services.
pub const DISPATCH: u32 = 1 + services::RANKS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallerKind {
    /// And whoever else is known by address.
    Pods,
    Users,
}

impl CallerKind {
    pub const BOTH: [Self; 2] = [Self::Pods, Self::Users];

    /// Those that these rules can meet. A pod's users are all that pod.
    pub fn at(node: &NodeState) -> &'static [Self] {
        if node.pod.is_some() { &[Self::Pods] } else { &Self::BOTH }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pods => "pods",
            Self::Users => "users",
        }
    }

    /// The fields that tell one caller of this kind from another.
    pub fn fields(self) -> &'static [Field] {
        match self {
            Self::Pods => &[Field::Source(Family::V4), Field::Source(Family::V6)],
            Self::Users => &[Field::Uid],
        }
    }

    /// That of [`Self::fields`] which a packet of this family has.
    pub fn field(self, family: Family) -> Field {
        if self == Self::Users { Field::Uid } else { Field::Source(family) }
    }

    /// The chains that meet its packets, whose ranks from 1 on are free. `with_replies` asks for what comes back to a pod too,
    /// which on a node takes the same hooks.
    pub fn base_chains(
        self,
        out: &mut Fragment,
        table: Table,
        priority: i32,
        with_replies: bool,
        node: &NodeState,
    ) -> Vec<Arc<Chain>> {
        let (input, output) = (("input", Hook::Input), ("output", Hook::Output));
        let hooks: &[(&str, Hook)] = match (self, &node.pod) {
            (Self::Pods, None) => &[input, ("forward", Hook::Forward)],
            (Self::Pods, Some(_)) if with_replies => &[input, output],
            _ => &[output],
        };
        let chain = |&(name, hook): &(&str, Hook)| match &node.pod {
            Some(links) => pod::base_chain(out, table, (name, hook), priority, links),
            None => table.base_chain(name, hook, priority),
        };
        hooks.iter().map(chain).collect()
    }
}

impl Identity {
    pub fn field(self) -> Field {
        match self {
            Self::User(_) => Field::Uid,
            Self::Address(address) => Field::Source(Family::of(address)),
        }
    }

    pub fn key(self) -> Vec<u8> {
        match self {
            Self::User(uid) => uid.to_ne_bytes().into(),
            Self::Address(address) => octets(address),
        }
    }
}

/// The set `NAME_uid`, `NAME_ipv4` or `NAME_ipv6`, keyed by one of [`CallerKind::fields`].
pub fn caller_set(table: Table, name: &str, kind: SetKind, field: Field) -> Arc<Set> {
    let suffix = if let Field::Source(family) = field { family.name() } else { "uid" };
    table.set(format!("{name}_{suffix}"), kind, &[field])
}

impl Rule {
    /// `ct label & MASK == BITS`
    pub fn labelled(self, mask: u128, bits: u128) -> Self {
        self.is(Field::Labels.masked(mask.to_ne_bytes()), bits.to_ne_bytes())
    }

    /// `ct label & MASK != BITS`, which like its opposite matches only a tracked packet.
    pub fn not_labelled(self, mask: u128, bits: u128) -> Self {
        self.is_not(Field::Labels.masked(mask.to_ne_bytes()), bits.to_ne_bytes())
    }

    /// `ct label BIT`
    pub fn has_label(self, bit: u128) -> Self {
        self.not_labelled(bit, 0)
    }

    /// `ct state A,B`
    pub fn in_state(self, states: u32) -> Self {
        self.is_not(Field::State.masked(states.to_ne_bytes()), 0_u32.to_ne_bytes())
    }

    /// `ct direction original`
    pub fn original(self) -> Self {
        self.is(Field::Direction, [0])
    }

    /// `ct direction reply`
    pub fn reply(self) -> Self {
        self.is(Field::Direction, [1])
    }

    /// `ct status & dnat == 0`
    pub fn as_dialled(self) -> Self {
        self.is(Field::Status.masked(DESTINATION_NAT.to_ne_bytes()), 0_u32.to_ne_bytes())
    }

    /// `ct status dnat`
    pub fn translated(self) -> Self {
        self.is_not(Field::Status.masked(DESTINATION_NAT.to_ne_bytes()), 0_u32.to_ne_bytes())
    }

    /// `iif lo`
    pub fn over_loopback(self) -> Self {
        self.is(Field::InputLink, LOOPBACK.to_ne_bytes())
    }

    /// `icmpv6 type FIRST-LAST`
    pub fn icmpv6(self, first: u8, last: u8) -> Self {
        self.is(Field::Protocol, [ICMPV6]).between(Field::IcmpType, (first.into(), last.into()))
    }
}

/// Ends a list of the UIDs that may send: any other is rejected, and a closed socket, which has none, may finish what
/// it was allowed. A sweep cuts it if that is withdrawn. The second rule is only the condition for that.
pub fn closed_sockets(out: &mut Fragment, table: Table) -> [Rule; 2] {
    let other_user = table.chain("other_user");
    out.rules(&other_user, 0, reject());
    [Rule::new().is_not(Field::Uid, u32::MAX.to_ne_bytes()).goto(&other_user), Rule::new().has_label(ADMITTED)]
}

pub fn resolvers(table: Table, family: Family) -> Arc<Set> {
    table.set(format!("resolvers_{}", family.name()), SetKind::Keys, &[Field::Destination(family)])
}

/// `meta l4proto tcp ct original proto-dst 53 ct original ip daddr @resolvers_ipv4`, for TCP, UDP and both families.
/// Before destination NAT, and for a packet that is not tracked, the packet's own fields say the same.
pub fn to_resolvers(table: Table, tracked: bool) -> impl Iterator<Item = Rule> {
    Family::BOTH.into_iter().flat_map(move |family| {
        let (address, port) = if tracked {
            (Field::Dialled(family), Field::DialledPort)
        } else {
            (Field::Destination(family), Field::Port)
        };
        [Protocol::Tcp, Protocol::Udp].map(|protocol| {
            Rule::new().protocol(protocol).is(port, DNS_PORT.to_be_bytes()).lookup([address], &resolvers(table, family))
        })
    })
}

/// `nft list` can show a tracked port only after one protocol.
pub fn dialled_dns_port() -> [Rule; 2] {
    [Protocol::Tcp, Protocol::Udp].map(|it| Rule::new().protocol(it).is(Field::DialledPort, DNS_PORT.to_be_bytes()))
}

/// `udp sport 53 ip saddr @resolvers_ipv4`, for TCP, UDP and both families.
pub fn from_resolvers(table: Table) -> impl Iterator<Item = Rule> {
    Family::BOTH.into_iter().flat_map(move |family| {
        [Protocol::Tcp, Protocol::Udp].map(|protocol| {
            let from_its_port = Rule::new().protocol(protocol).is(Field::SourcePort, DNS_PORT.to_be_bytes());
            from_its_port.lookup([Field::Source(family)], &resolvers(table, family))
        })
    })
}

fn service_addresses(table: Table, family: Family) -> Arc<Set> {
    table.set(format!("service_addresses_{}", family.name()), SetKind::Keys, &[Field::Dialled(family)])
}

/// `ct original ip daddr @service_addresses_ipv4`: what was dialled is a Service's address, and no ClusterIP.
pub fn to_external_service(table: Table, family: Family) -> Rule {
    Rule::new().lookup([Field::Dialled(family)], &service_addresses(table, family))
}

/// Fills the sets of a table that has an [`entry`]. They change by themselves, so no tenant's fragment holds their keys.
pub fn fill_shared_sets(out: &mut Fragment, table: Table, node: &NodeState) {
    fill_resolvers(out, table, node);
    for &address in &node.service_addresses {
        out.key(&service_addresses(table, Family::of(address)), octets(address));
    }
    for datagram in transit::own_datagrams(out, table, node) {
        out.rule(&judge(table, CallerKind::Users), 0, datagram.accept());
    }
    if let Some(kind) = services::callers_in_doubt(node).filter(|_| table == Table::Egress) {
        services::rules(out, Denier::Allowlist, &judge(table, kind), 1, node);
    }
}

fn judge(table: Table, kind: CallerKind) -> Arc<Chain> {
    table.chain(format!("judge_{}", kind.name()))
}

pub fn fill_resolvers(out: &mut Fragment, table: Table, node: &NodeState) {
    for &resolver in &node.cluster.resolvers {
        out.key(&resolvers(table, Family::of(resolver)), octets(resolver));
    }
}

/// The chain in which a layer begins with one kind of caller. What reaches rank [`DISPATCH`] is to be judged.
///
/// The test must name what passes: an untracked or invalid packet matches no test of labels, not even one with `!=`.
///
/// ```text
/// chain output { ct label & (admitted | shared) == admitted accept; goto judge_users }
/// chain judge_users { jump exempt }
/// ```
pub fn entry(out: &mut Fragment, table: Table, kind: CallerKind, node: &NodeState) -> Arc<Chain> {
    let [exempt, icmp, dns] = ["exempt", "exempt_icmp", "exempt_dns"].map(|name| table.chain(name));
    // A router has lowered the hop limit by now, so this is neighbour discovery on the pod's own link.
    let neighbours = Rule::new().icmpv6(133, 136).is(Field::HopLimit, [255]);
    out.rules(&icmp, 0, [Rule::new().in_state(state::RELATED).accept(), neighbours.accept()]);
    let untracked = Rule::new().in_state(state::UNTRACKED);
    let lookups = to_resolvers(table, true).chain(to_resolvers(table, false).filter_map(|rule| untracked.and(&rule)));
    out.rules(&dns, 0, lookups.map(Rule::accept));
    // Every new connection passes these, so they only sort out what might be exempt.
    let by_protocol = [ICMP, ICMPV6].map(|protocol| Rule::new().is(Field::Protocol, [protocol]).goto(&icmp));
    let to_dns_port = dialled_dns_port().into_iter().chain([Rule::new().is(Field::Port, DNS_PORT.to_be_bytes())]);
    let by_port = to_dns_port.map(|rule| rule.goto(&dns));
    out.rules(&exempt, 0, [Rule::new().reply().accept()].into_iter().chain(by_protocol).chain(by_port));

    let judge = judge(table, kind);
    out.rule(&judge, 0, Rule::new().jump(&exempt));
    for chain in kind.base_chains(out, table, PRIORITY, false, node) {
        let admitted = Rule::new().labelled(ADMITTED | SHARED, ADMITTED).accept();
        out.rules(&chain, 1, [admitted, Rule::new().goto(&judge)]);
    }
    judge
}
