//! Finds rules that can never match, because earlier ones cover them alone or together.
//!
//! A rule is a product of callers, ports and places. The search fixes one of these after another, each time keeping
//! only the earlier rules that still match, and gives up on a rule at the first point that none of them covers.

use std::collections::BTreeSet;

use super::{Group, Policy, PolicyRule};
use crate::{Cluster, HostPattern, Protocol, Ranges, Side, Transport};

/// How many comparisons one policy may cost. Rules that the search has not reached by then go unreported.
const EFFORT: usize = 20_000_000;

#[derive(Debug, PartialEq, Eq)]
pub struct Shadowed<'a> {
    pub rule: &'a PolicyRule,
    pub covered_by: Vec<&'a PolicyRule>,
}

const SPACES: [(Side, bool); 4] =
    [(Side::Delivered, true), (Side::Delivered, false), (Side::Dialled, true), (Side::Dialled, false)];

/// A rule with its ranges worked out.
struct Region<'a> {
    index: usize,
    rule: &'a PolicyRule,
    addresses: [Ranges; SPACES.len()],
    ports: [Ranges; Protocol::ALL.len()],
}

struct Search<'a> {
    applies_to: &'a [String],
    effort: usize,
    covered_by: BTreeSet<usize>,
}

impl Policy {
    pub fn shadowed_rules(&self, cluster: &Cluster) -> Vec<Shadowed<'_>> {
        let regions: Vec<Region<'_>> = (self.rules.iter().enumerate())
            .map(|(index, rule)| Region {
                index,
                rule,
                addresses: SPACES.map(|(side, ipv4)| rule.target.addresses(cluster, side, ipv4)),
                ports: Protocol::ALL.map(|protocol| rule.target.ports.of(protocol)),
            })
            .collect();
        let mut search = Search { applies_to: &self.applies_to, effort: EFFORT, covered_by: BTreeSet::new() };
        let mut reachable: Vec<&Region<'_>> = Vec::new();
        let mut shadowed = Vec::new();
        for region in &regions {
            search.covered_by.clear();
            if search.callers_covered(region, &reachable) {
                let covered_by = search.covered_by.iter().map(|&index| &self.rules[index]).collect();
                shadowed.push(Shadowed { rule: region.rule, covered_by });
            } else if region.rule.target.except.is_empty() {
                // A rule with holes is taken to cover nothing.
                reachable.push(region);
            }
        }
        shadowed
    }
}

/// Each item of a list, or `None` once for the empty list, which stands for anything.
fn each<T>(list: &[T]) -> impl Iterator<Item = Option<&T>> {
    list.iter().map(Some).chain(list.is_empty().then_some(None))
}

/// Whether every caller that is `narrow` is also `wide`.
fn implies(narrow: &str, wide: &str) -> bool {
    let member = narrow.strip_prefix("serviceaccount:").or_else(|| narrow.strip_prefix("peer:"));
    let tenant = member.and_then(|member| member.split_once('/')).map(|(tenant, _)| tenant);
    narrow == wide || (tenant.is_some() && tenant == wide.strip_prefix("tenant:"))
}

impl Search<'_> {
    /// The regions that pass `test`; none once the effort is spent.
    fn keep<'r, 'a>(&mut self, earlier: &[&'r Region<'a>], test: impl Fn(&Region<'_>) -> bool) -> Vec<&'r Region<'a>> {
        self.effort = self.effort.saturating_sub(earlier.len());
        earlier.iter().copied().filter(|region| self.effort > 0 && test(region)).collect()
    }

    fn callers_covered(&mut self, later: &Region<'_>, earlier: &[&Region<'_>]) -> bool {
        let principals = if later.rule.principals.is_empty() { self.applies_to } else { &later.rule.principals };
        let mut seen = BTreeSet::new();
        each(principals).all(|principal| {
            each(&later.rule.transport_hosts).all(|host| {
                Transport::ALL.into_iter().filter(|&transport| later.rule.has_transport(transport)).all(|transport| {
                    let left = self.keep(earlier, |region| takes_caller(region.rule, principal, transport, host));
                    let same_as_before = !seen.insert(Vec::from_iter(left.iter().map(|region| region.index)));
                    same_as_before || self.ports_covered(later, &left)
                })
            })
        })
    }

    fn ports_covered(&mut self, later: &Region<'_>, earlier: &[&Region<'_>]) -> bool {
        if later.rule.target.ports.is_any() {
            let left = self.keep(earlier, |region| region.rule.target.ports.is_any());
            return self.places_covered(later, &left);
        }
        if later.rule.target.ports.has_echo() {
            let left = self.keep(earlier, |it| it.rule.target.ports.is_any() || it.rule.target.ports.has_echo());
            if !self.places_covered(later, &left) {
                return false;
            }
        }
        later.ports.iter().enumerate().all(|(protocol, ports)| {
            // Coverage can only get worse at the start of a range of this rule, or just past one of an earlier rule.
            let starts = ports.as_slice().iter().map(|range| range.0);
            let past_ends =
                earlier.iter().flat_map(|region| region.ports[protocol].as_slice()).map(|range| range.1 + 1);
            starts.chain(past_ends).filter(|&port| ports.covers((port, port))).all(|port| {
                let left = self.keep(earlier, |region| {
                    region.rule.target.ports.is_any() || region.ports[protocol].covers((port, port))
                });
                self.places_covered(later, &left)
            })
        })
    }

    fn places_covered(&mut self, later: &Region<'_>, earlier: &[&Region<'_>]) -> bool {
        let target = &later.rule.target;
        let names_a_service = target.groups.iter().any(Group::is_service)
            || SPACES.iter().zip(&later.addresses).any(|(s, own)| s.0 == Side::Dialled && !own.is_empty());
        // A Service's port may differ from its endpoints' ports, which are what a rule without addresses looks at.
        let takes_all = |region: &&&Region<'_>| {
            region.rule.target.is_any_address() && (region.rule.target.ports.is_any() || !names_a_service)
        };
        if let Some(region) = earlier.iter().find(takes_all) {
            self.covered_by.insert(region.index);
            return true;
        }
        let has_group = |group: &Group| earlier.iter().find(|region| region.rule.target.groups.contains(group));
        let within_tenant = target.within_tenant.then(|| earlier.iter().find(|it| it.rule.target.within_tenant));
        !target.is_any_address()
            && target.groups.iter().map(has_group).chain(within_tenant).all(|covering| {
                self.covered_by.extend(covering.map(|region| region.index));
                covering.is_some()
            })
            && target.hosts.iter().all(|pattern| {
                let wider = self.keep(earlier, |region| region.rule.target.hosts.iter().any(|own| own.covers(pattern)));
                wider.first().map(|region| self.covered_by.insert(region.index)).is_some()
            })
            && later.addresses.iter().enumerate().all(|(space, own)| {
                own.as_slice().iter().all(|&range| {
                    let near = self.keep(earlier, |region| region.addresses[space].meets(range));
                    self.covered_by.extend(near.iter().map(|region| region.index));
                    let union = near.iter().flat_map(|region| region.addresses[space].as_slice());
                    self.effort = self.effort.saturating_sub(union.clone().count());
                    union.copied().collect::<Ranges>().covers(range)
                })
            })
    }
}

fn takes_caller(
    rule: &PolicyRule,
    principal: Option<&String>,
    transport: Transport,
    host: Option<&HostPattern>,
) -> bool {
    rule.has_transport(transport)
        && each(&rule.principals).any(|own| own.is_none_or(|own| principal.is_some_and(|theirs| implies(theirs, own))))
        && each(&rule.transport_hosts).any(|own| own.is_none_or(|own| host.is_some_and(|theirs| own.covers(theirs))))
}
