//! A rule's target as conditions. Conditions in a list are alternatives: the target matches if any of them does.

use std::sync::Arc;

use postern_crds::internal::digest;
use postern_policy::{CidrList, Cluster, PortList, Protocol, Ranges, Side, Target};

use super::layer::to_external_service;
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
    let bytes = |number: u128| number.to_be_bytes()[16 - field.length()..].to_vec();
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
        ref all => {
            let content: Vec<u8> = all.iter().flat_map(|&(first, last)| [bytes(first), bytes(last)].concat()).collect();
            let set = table.set(format!("ranges{}_{}", field.length() * 8, digest(content)), SetKind::Ranges, &[field]);
            out.ranges(&set, ranges);
            rule.lookup([field], &set)
        }
    }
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
    let by_protocol = Protocol::ALL.map(|protocol| (protocol, ports.of(protocol)));
    // `nft list` can show a tracked port only after one protocol.
    if side == Side::Delivered && by_protocol.iter().all(|(_, ranges)| *ranges == by_protocol[0].1) {
        let with_ports = table.set("protocols_with_ports", SetKind::Keys, &[Field::Protocol]);
        for protocol in Protocol::ALL {
            out.key(&with_ports, [protocol.number()]);
        }
        return vec![within(out, table, Rule::new().lookup([Field::Protocol], &with_ports), field, &by_protocol[0].1)];
    }
    let listed = by_protocol.iter().filter(|(_, ranges)| !ranges.is_empty());
    listed.map(|(protocol, ranges)| within(out, table, Rule::new().protocol(*protocol), field, ranges)).collect()
}

/// `learnt` gives, for a place, the set of the addresses learnt for the target's hosts, and the field that comes before
/// the address in its key, if any does.
pub fn conditions(
    out: &mut Fragment,
    table: Table,
    target: &Target,
    cluster: &Cluster,
    learnt: impl Fn(DestinationField) -> (Option<Field>, Arc<Set>),
) -> Vec<Rule> {
    if target.is_any_address() {
        return ports(out, table, &target.ports, Side::Delivered);
    }
    let mut conditions = Vec::new();
    for place in DestinationField::all() {
        let ranges = target.addresses(cluster, place.side, place.family == Family::V4);
        for (compared, proviso) in place.comparisons(table) {
            let by_range = (!ranges.is_empty()).then(|| within(out, table, Rule::new(), compared.field(), &ranges));
            let by_name = (!target.hosts.is_empty()).then(|| {
                let (caller, set) = learnt(place);
                Rule::new().lookup(caller.into_iter().chain([compared.field()]), &set)
            });
            for address in by_range.into_iter().chain(by_name) {
                let ports = ports(out, table, &target.ports, compared.side);
                conditions.extend(ports.iter().filter_map(|port| address.and(port)?.and(&proviso)));
            }
        }
    }
    conditions
}
