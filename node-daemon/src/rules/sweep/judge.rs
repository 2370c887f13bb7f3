//! Asks the evaluator about many connections, at a cost that does not grow with a tenant's ranges and names.
//!
//! The evaluator tries every rule against every name. So it is given only the one rule that matches, which indices
//! find, and one name for each of the policies' lists.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use postern_policy::rules::{Allowlist, AllowlistRule, Attempt, Groups, Layers, Policy, Target};
use postern_policy::{Cidr, Crossing, HostName, PortList};

use crate::dns::Learning;
use crate::rules::applied::{AppliedState, Doubt, Identity, KnownCaller, Readings};
use crate::rules::conntrack::Flow;
use crate::rules::labels::CUT;

/// An allowlist's ranges, sorted, each with the index of its rule.
struct RangeIndex {
    ranges: Vec<(Cidr, usize)>,
    prefix_lengths: BTreeSet<u8>,
    /// The indices of the rules that name Services or pods.
    with_groups: Vec<usize>,
}

impl RangeIndex {
    fn new(rules: &[AllowlistRule]) -> Self {
        let numbered =
            rules.iter().enumerate().flat_map(|(index, it)| it.target.cidrs.iter().map(move |it| (it, index)));
        let mut ranges = Vec::from_iter(numbered);
        ranges.sort_unstable();
        let with_groups = (0..rules.len()).filter(|&index| !rules[index].target.groups.is_empty()).collect();
        Self { with_groups, prefix_lengths: ranges.iter().map(|(range, _)| range.prefix_len()).collect(), ranges }
    }

    fn holding(&self, address: IpAddr) -> impl Iterator<Item = (Cidr, usize)> {
        let around = self.prefix_lengths.iter().filter_map(move |&length| Cidr::around(address, length));
        around.flat_map(|range| {
            let first = self.ranges.partition_point(|(listed, _)| *listed < range);
            self.ranges[first..].iter().copied().take_while(move |(listed, _)| *listed == range)
        })
    }
}

/// What one address's names come to for one tenant.
#[derive(Default)]
struct Matches {
    /// The indices of the allowlist's rules that open it.
    rules: BTreeSet<usize>,
    /// One name for each of the policies' lists that it is on.
    names: Vec<HostName>,
}

pub struct Judge<'a> {
    applied: &'a AppliedState,
    learning: &'a Learning,
    /// Whether it cuts a connection to a Service of which only some endpoints are allowed, or leaves that as it is.
    is_strict: bool,
    policies: Vec<&'a Policy>,
    crossings: Vec<Crossing<'a>>,
    ranges: BTreeMap<&'a str, RangeIndex>,
    matches: BTreeMap<(&'a str, IpAddr), Matches>,
    groups: BTreeMap<&'a str, Arc<Groups>>,
}

impl<'a> Judge<'a> {
    pub fn new(applied: &'a AppliedState, learning: &'a Learning) -> Self {
        let policies = applied.policies.values().map(|state| &state.policy).filter(|policy| policy.cuts()).collect();
        Self {
            applied,
            learning,
            is_strict: false,
            policies,
            crossings: applied.crossings(),
            ranges: BTreeMap::new(),
            matches: BTreeMap::new(),
            groups: BTreeMap::new(),
        }
    }

    /// For a change of rules. After churn, a Roster may only be behind the Service's endpoints.
    pub fn strict(self) -> Self {
        Self { is_strict: true, ..self }
    }

    pub fn is_mislabelled(&mut self, flow: &Flow) -> bool {
        self.cuts(flow) != (flow.labels & CUT != 0)
    }

    /// What a caller in a tunnel reaches is not asked here: the tunnels' tables judge every packet.
    pub fn cuts(&mut self, flow: &Flow) -> bool {
        let applied = self.applied;
        if applied.stays_in_pod(flow.delivered.ip()) {
            return false;
        }
        let Some(known) = applied.claimants(flow.opener()).find(|known| !self.keeps(flow, known)) else { return false };
        if known.caller.transport.is_local() {
            self.learning.note_cut(known.name, flow.destinations());
        }
        true
    }

    fn keeps(&mut self, flow: &Flow, known: &KnownCaller<'a>) -> bool {
        let (node, is_local) = (&self.applied.node, known.caller.transport.is_local());
        let is_restricted = is_local && known.tenant.egress.is_some();
        if is_restricted && matches!(known.identity, Identity::User(_)) && node.is_forged(flow.source.ip()) {
            return false;
        }
        let applied = self.applied;
        let readings = Readings::of(flow, known, applied, |address| self.matches(known.name, address).names.clone());
        let groups =
            Arc::clone(self.groups.entry(known.name).or_insert_with(|| Arc::new(applied.groups_over(known.tenant))));
        let attempts = readings.all.iter().map(|(flow, connection)| (flow, known.attempt(connection, flow, &groups)));
        let allowlist = is_restricted.then(|| {
            Allowlist::from_iter(attempts.clone().filter_map(|(flow, it)| self.matching_rule(known, flow, &it)))
        });
        let mut layers = Layers::of_policies(&node.cluster, self.policies.clone()).with_allowlist(allowlist.as_ref());
        (layers.tenancy, layers.crossings) = (known.tenant.tenancy.as_ref(), &self.crossings);
        let verdicts = Vec::from_iter(attempts.map(|(_, attempt)| layers.judge(&attempt)));
        let may_be_allowed = match readings.doubt {
            Doubt::Endpoint => verdicts.iter().any(|verdict| verdict.keeps()),
            Doubt::NoEndpoint => true,
            Doubt::None | Doubt::Frontend => false,
        };
        readings.merge(verdicts).keeps() || (may_be_allowed && !self.is_strict && flow.labels & CUT == 0)
    }

    /// A rule that opens the connection, cut down to the one range or to the groups that it does so by. A learnt address is
    /// matched exactly as if its rule listed it.
    fn matching_rule(&mut self, known: &KnownCaller<'a>, flow: &Flow, attempt: &Attempt<'_>) -> Option<AllowlistRule> {
        let (rules, connection) = (known.tenant.egress_rules(), attempt.connection);
        let index = self.ranges.entry(known.name).or_insert_with(|| RangeIndex::new(rules));
        let by_address = flow.destinations().into_iter().flat_map(|address| {
            let by_name = self.matches.get(&(known.name, address)).into_iter().flat_map(|found| &found.rules);
            index.holding(address).chain(by_name.map(move |&place| (address.into(), place)))
        });
        let ports = [&connection.dialled, &connection.delivered].map(|to| to.port);
        let is_on_ports =
            |listed: &PortList| attempt.is_echo || ports.iter().any(|&port| listed.matches(connection.protocol, port));
        let by_address = by_address.filter(|&(_, place)| is_on_ports(&rules[place].target.ports));
        let by_group = index.with_groups.iter().map(|&place| (None, place));
        let candidates = by_address.map(|(range, place)| (Some(range), place)).chain(by_group);
        let mut narrowed =
            candidates.filter(|&(_, place)| rules[place].is_for(attempt.pod_labels)).map(|(range, place)| {
                let listed = &rules[place].target;
                let mut target = Target::new(range.into_iter().collect(), Vec::new(), listed.ports.clone());
                target.except = listed.except.clone();
                if range.is_none() {
                    target.groups = listed.groups.clone();
                }
                AllowlistRule::new(String::new(), target, None)
            });
        narrowed.find(|rule| rule.opens(attempt, &self.applied.node.cluster))
    }

    fn matches(&mut self, tenant: &'a str, address: IpAddr) -> &Matches {
        self.matches.entry((tenant, address)).or_insert_with(|| {
            // The listener waits for this lock, so it is held only to copy the names.
            let names = self.learning.cache().tenant(tenant).map(|it| Vec::from_iter(it.remembered(address).cloned()));
            let (mut found, mut lists) = (Matches::default(), BTreeSet::new());
            for name in names.unwrap_or_default() {
                found.rules.extend(self.applied.host_rules(tenant).into_iter().flat_map(|rules| rules.opening(&name)));
                let before = lists.len();
                lists.extend(self.applied.policies.values().flat_map(|state| state.lists.hosts.matching(&name)));
                if lists.len() > before {
                    found.names.push(name);
                }
            }
            found
        })
    }
}
