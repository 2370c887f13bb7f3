//! Asks the evaluator about many connections, at a cost that does not grow with a tenant's ranges and names.
//!
//! The evaluator tries every rule against every name. So it is given only the one rule that matches, which indices
//! find, and one name for each of the policies' lists.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use postern_policy::egress::{Allowlist, AllowlistRule};
use postern_policy::forwarding::Policy;
use postern_policy::{Cidr, Connection, Crossing, Endpoint, HostName, Layers, Protocol, Target};

use crate::dns::Learning;
use crate::rules::applied::{AppliedState, Identity, KnownCaller};
use crate::rules::conntrack::Flow;
use crate::rules::labels::CUT;

/// An allowlist's ranges, sorted, each with the index of its rule.
struct RangeIndex {
    ranges: Vec<(Cidr, usize)>,
    prefix_lengths: BTreeSet<u8>,
}

impl RangeIndex {
    fn new(rules: &[AllowlistRule]) -> Self {
        let numbered =
            rules.iter().enumerate().flat_map(|(index, it)| it.target.cidrs.iter().map(move |it| (it, index)));
        let mut ranges = Vec::from_iter(numbered);
        ranges.sort_unstable();
        Self { prefix_lengths: ranges.iter().map(|(range, _)| range.prefix_len()).collect(), ranges }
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
    policies: Vec<&'a Policy>,
    crossings: Vec<Crossing<'a>>,
    ranges: BTreeMap<&'a str, RangeIndex>,
    matches: BTreeMap<(&'a str, IpAddr), Matches>,
}

impl<'a> Judge<'a> {
    pub fn new(applied: &'a AppliedState, learning: &'a Learning) -> Self {
        let policies = applied.policies.values().map(|state| &state.policy).filter(|policy| policy.cuts()).collect();
        Self {
            applied,
            learning,
            policies,
            crossings: applied.crossings(),
            ranges: BTreeMap::new(),
            matches: BTreeMap::new(),
        }
    }

    pub fn is_mislabelled(&mut self, flow: &Flow) -> bool {
        self.cuts(flow) != (flow.labels & CUT != 0)
    }

    /// What a caller in a tunnel reaches is not asked here: the tunnels' tables judge every packet.
    pub fn cuts(&mut self, flow: &Flow) -> bool {
        let applied = self.applied;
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
        let protocol = Protocol::from_number(flow.protocol);
        let mut endpoint = |to: SocketAddr| {
            let names = if is_local { self.matches(known.name, to.ip()).names.clone() } else { Vec::new() };
            Endpoint { address: Some(to.ip()), port: protocol.map(|_| to.port()), names }
        };
        let mut connection = Connection {
            protocol,
            dialled: endpoint(flow.dialled),
            delivered: endpoint(flow.delivered),
            within_tenant: known.tenant.members.contains(&flow.delivered.ip()),
        };
        node.cluster.hide_untrusted_translation(&mut connection, &node.service_addresses);
        let allowlist = is_restricted.then(|| self.matching_rule(known, flow, &connection));
        let layers = Layers {
            cluster: &node.cluster,
            allowlist: allowlist.as_ref(),
            tenancy: known.tenant.tenancy.as_ref(),
            crossings: &self.crossings,
            policies: self.policies.clone(),
        };
        layers.judge(&known.caller, &connection).keeps()
    }

    /// The tenant's allowlist, cut down to one range of one rule that matches the connection, or to nothing. A learnt
    /// address is matched exactly as if its rule listed it.
    fn matching_rule(&mut self, known: &KnownCaller<'a>, flow: &Flow, connection: &Connection) -> Allowlist {
        let rules = known.tenant.egress_rules();
        let ranges = self.ranges.entry(known.name).or_insert_with(|| RangeIndex::new(rules));
        let candidates = flow.destinations().into_iter().flat_map(|address| {
            let by_name = self.matches.get(&(known.name, address)).into_iter().flat_map(|found| &found.rules);
            ranges.holding(address).chain(by_name.map(move |&index| (address.into(), index)))
        });
        let ports = [&connection.dialled, &connection.delivered].map(|to| to.port);
        let mut targets = candidates.filter_map(|(range, index)| {
            let listed = &rules[index].target.ports;
            let may_match = ports.iter().any(|&port| listed.matches(connection.protocol, port));
            may_match.then(|| Target { cidrs: vec![range].into(), hosts: Vec::new(), ports: listed.clone() })
        });
        let target = targets.find(|target| target.matches(connection, &self.applied.node.cluster));
        Allowlist { rules: Vec::from_iter(target.map(|target| AllowlistRule { name: String::new(), target })) }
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
