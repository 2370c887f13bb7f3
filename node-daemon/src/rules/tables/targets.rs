//! A rule's target as conditions. Conditions in a list are alternatives: the target matches if any of them does.

use std::sync::Arc;

use postern_crds::internal::digest;
use postern_policy::rules::Target;
use postern_policy::{Cidr, CidrList, Cluster, PortList, Protocol, Ranges, Side};

use super::groups::{self, GroupSets};
use super::layer::{ICMP, state, to_external_service};
use crate::netlink::packet::{ECHO_REQUEST_V4, ECHO_REQUEST_V6};
use crate::rules::nft::{Family, Field, Fragment, Rule, Set, SetKind, Table};

/// One of the four fields that can hold a connection's destination address.
#[derive(Clone, Copy, Debug)]
pub struct DestinationField {
    pub side: Side,
    pub family: Family,
}

impl DestinationField {
    pub fn all() -> impl Iterator<Item = Self> {
        Side::BOTH.into_iter().flat_map(|side| Family::BOTH.map(|family| Self { side, family }))
    }

    pub fn field(self) -> Field {
        match self.side {
            Side::Delivered => Field::Destination(self.family),
            Side::Dialled => Field::Dialled(self.family),
        }
    }

    /// Where a packet has the addresses that are listed for this place, each with a further condition. One outside the
    /// Service range may also be a load balancer's or a node port's, and is then compared with what was dialled.
    pub fn comparisons(self, table: Table) -> impl Iterator<Item = (Self, Rule)> {
        let before_translation = (Self { side: Side::Dialled, ..self }, to_external_service(table, self.family));
        [(self, Rule::new())].into_iter().chain((self.side == Side::Delivered).then_some(before_translation))
    }

    pub fn name(self) -> String {
        format!("{}{}", if self.side == Side::Dialled { "service_" } else { "" }, self.family.name())
    }
}

/// `ip daddr 192.0.2.0/24`, `th dport 80-90`, or a lookup in a set that is named after its ranges and never changes.
fn within(out: &mut Fragment, table: Table, rule: Rule, field: Field, ranges: &Ranges) -> Rule {
    let bytes = |number: u128| bytes(field, number);
    match *ranges.as_slice() {
        [(first, last)] => {
            let spread = first ^ last;
            let is_prefix =
                field.length() > 2 && spread != 0 && spread & spread.wrapping_add(1) == 0 && first & spread == 0;
            if is_prefix {
                rule.is(field.masked(bytes(!spread)), bytes(first))
            } else {
                rule.between(field, (first, last))
            }
        }
        _ => rule.lookup([field], &range_set(out, table, field, ranges)),
    }
}

fn bytes(field: Field, number: u128) -> Vec<u8> {
    number.to_be_bytes()[16 - field.length()..].to_vec()
}

fn range_set(out: &mut Fragment, table: Table, field: Field, ranges: &Ranges) -> Arc<Set> {
    let bounds = ranges.as_slice().iter().flat_map(|&(first, last)| [first, last]);
    let content: Vec<u8> = bounds.flat_map(|number| bytes(field, number)).collect();
    let set = table.set(format!("ranges{}_{}", field.length() * 8, digest(content)), SetKind::Ranges, &[field]);
    out.ranges(&set, ranges);
    set
}

/// The conditions under which `except` does not take out a connection whose address was found in `compared`.
pub fn outside(
    out: &mut Fragment,
    table: Table,
    except: &CidrList,
    cluster: &Cluster,
    compared: DestinationField,
) -> Vec<Rule> {
    if except.is_empty() {
        return vec![Rule::new()];
    }
    let own = || except.iter().filter(|cidr| Family::of(cidr.first()) == compared.family);
    let all: Ranges = own().map(Cidr::bounds).collect();
    let of_services: Ranges = own().filter(|&cidr| cluster.side(cidr) == Side::Dialled).map(Cidr::bounds).collect();
    let mut rule = Rule::of_family(compared.family);
    if !all.is_empty() {
        let delivered = Field::Destination(compared.family);
        let set = range_set(out, table, delivered, &all);
        rule = rule.not_in(delivered, &set);
        if compared.side == Side::Dialled {
            rule = rule.not_in(compared.field(), &set);
        }
    }
    if of_services.is_empty() || compared.side == Side::Dialled {
        return vec![rule];
    }
    // A packet without a conntrack entry was not translated, and fails every test of what it dialled.
    let dialled = Field::Dialled(compared.family);
    let not_to_those = rule.clone().not_in(dialled, &range_set(out, table, dialled, &of_services));
    vec![not_to_those, rule.in_state(state::INVALID | state::UNTRACKED)]
}

/// Each of `first` together with each of `second`.
pub fn both(first: &[Rule], second: &[Rule]) -> Vec<Rule> {
    first.iter().flat_map(|one| second.iter().filter_map(|other| one.and(other))).collect()
}

/// `rule`, narrowed to an address among `cidrs`, for each family that they and the rule have in common.
pub fn in_ranges(
    out: &mut Fragment,
    table: Table,
    rule: &Rule,
    field: fn(Family) -> Field,
    cidrs: &CidrList,
) -> Vec<Rule> {
    let by_family = Family::BOTH.into_iter().filter(|&family| rule.admits(family)).filter_map(|family| {
        let ranges: Ranges =
            cidrs.iter().filter(|cidr| Family::of(cidr.first()) == family).map(|cidr| cidr.bounds()).collect();
        (!ranges.is_empty()).then(|| within(out, table, rule.clone(), field(family), &ranges))
    });
    by_family.collect()
}

pub fn ports(out: &mut Fragment, table: Table, ports: &PortList, side: Side) -> Vec<Rule> {
    if ports.is_any() {
        return vec![Rule::new()];
    }
    let field = if side == Side::Dialled { Field::DialledPort } else { Field::Port };
    let mut conditions = Vec::new();
    if ports.has_echo() {
        conditions.push(Rule::new().is(Field::Protocol, [ICMP]).is(Field::Icmp4Type, [ECHO_REQUEST_V4]));
        conditions.push(Rule::new().icmpv6(ECHO_REQUEST_V6, ECHO_REQUEST_V6));
    }
    let by_protocol = Protocol::ALL.map(|protocol| (protocol, ports.of(protocol)));
    let mut listed = Vec::from_iter(by_protocol.iter().map(|(protocol, it)| (Rule::new().protocol(*protocol), it)));
    listed.retain(|(_, ranges)| !ranges.is_empty());
    // `nft list` can show a tracked port only after one protocol.
    if side == Side::Delivered && listed.len() == 3 && listed.iter().all(|(_, ranges)| *ranges == listed[0].1) {
        let with_ports = table.set("protocols_with_ports", SetKind::Keys, &[Field::Protocol]);
        for protocol in Protocol::ALL {
            out.key(&with_ports, [protocol.number()]);
        }
        listed = vec![(Rule::new().lookup([Field::Protocol], &with_ports), listed[0].1)];
    }
    for (rule, ranges) in listed {
        let is_every_port = ranges.covers((0, u16::MAX.into()));
        conditions.push(if is_every_port { rule } else { within(out, table, rule, field, ranges) });
    }
    conditions
}

/// `addresses`, which are conditions on where a packet is delivered, narrowed by the target's `except` and `ports`.
pub fn narrowed(out: &mut Fragment, table: Table, addresses: &[Rule], target: &Target, cluster: &Cluster) -> Vec<Rule> {
    let families = if target.except.is_empty() { &Family::BOTH[..1] } else { &Family::BOTH };
    let places = families.iter().map(|&family| DestinationField { side: Side::Delivered, family });
    let kept = Vec::from_iter(places.flat_map(|place| outside(out, table, &target.except, cluster, place)));
    both(&both(addresses, &ports(out, table, &target.ports, Side::Delivered)), &kept)
}

/// All but `withinTenant`, which depends on the caller. `owner` is the tenant or the policy. `learnt` gives, for a place,
/// the set of the addresses learnt for the target's hosts, and the field that comes before the address in its key, if any.
pub fn conditions(
    out: &mut Fragment,
    table: Table,
    owner: &str,
    target: &Target,
    cluster: &Cluster,
    learnt: impl Fn(DestinationField) -> (Option<Field>, Arc<Set>),
) -> Vec<Rule> {
    if target.is_any_address() {
        return narrowed(out, table, &[Rule::new()], target, cluster);
    }
    let (mut conditions, group_sets) = (Vec::new(), GroupSets::of(table, owner, target));
    for place in DestinationField::all() {
        let ranges = target.addresses(cluster, place.side, place.family == Family::V4);
        let (pods, sockets) =
            group_sets.as_ref().map(|sets| (sets.pods(place), sets.sockets(place))).unwrap_or_default();
        for (compared, proviso) in place.comparisons(table) {
            let mut addresses = Vec::new();
            if !ranges.is_empty() {
                addresses.push(within(out, table, Rule::new(), compared.field(), &ranges));
            }
            if !target.hosts.is_empty() {
                let (caller, set) = learnt(place);
                addresses.push(Rule::new().lookup(caller.into_iter().chain([compared.field()]), &set));
            }
            addresses.extend(pods.iter().map(|set| Rule::new().lookup([compared.field()], set)));
            let mut listed = Vec::new();
            if !addresses.is_empty() {
                listed = both(&addresses, &ports(out, table, &target.ports, compared.side));
            }
            if let Some(set) = &sockets {
                let key = groups::socket_fields(compared);
                listed.extend(groups::before_socket(compared).into_iter().map(|rule| rule.lookup(key, set)));
            }
            if !listed.is_empty() {
                let kept = outside(out, table, &target.except, cluster, compared);
                conditions.extend(both(&both(&listed, &[proviso]), &kept));
            }
        }
    }
    conditions
}
