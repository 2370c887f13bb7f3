//! From a connection as the kernel has it to the flows that users see.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use postern_crds::v1alpha1::flows::{Flow, FlowVerdict};
use postern_policy::rules::{EgressDecision, Groups, Layers, Verdict};
use postern_policy::{HostName, Protocol};

use crate::dns::Learning;
use crate::rules::applied::{AppliedState, KnownCaller, PodMetadata, Readings};
use crate::rules::conntrack;

/// One address can serve many names, and a packet does not tell which was meant. This many of them each get a flow.
const MAX_HOSTS: usize = 4;
/// How many of an address's names are looked at.
const MAX_NAMES: usize = 64;

/// How the daemon came to see a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seen {
    Passing,
    Refused,
    /// It was open when the recording began, so its name may have expired long ago.
    Open,
}

pub struct Described {
    /// One for each name that the connection may have been meant for.
    pub flows: Vec<Flow>,
    /// The pod's name, and what the API says of it.
    pub pod: Option<(String, Arc<PodMetadata>)>,
}

pub struct Describer<'a> {
    applied: &'a AppliedState,
    learning: &'a Learning,
    groups: BTreeMap<&'a str, Groups>,
}

impl<'a> Describer<'a> {
    pub fn new(applied: &'a AppliedState, learning: &'a Learning) -> Self {
        Self { applied, learning, groups: BTreeMap::new() }
    }

    /// `None` for a connection that is not recorded: a look-up, or one that has passed within its tenant.
    pub fn describe(&mut self, known: &KnownCaller<'a>, tracked: &conntrack::Flow, seen: Seen) -> Option<Described> {
        let (applied, node) = (self.applied, &self.applied.node);
        if applied.stays_in_pod(tracked.delivered.ip()) {
            return None;
        }
        let mut hosts_of = BTreeMap::new();
        let readings = Readings::of(tracked, known, applied, |address| {
            let cache = self.learning.cache();
            let Some(own) = cache.tenant(known.name) else { return Vec::new() };
            let names: Vec<HostName> = match seen {
                Seen::Open => own.remembered(address).take(MAX_NAMES).cloned().collect(),
                Seen::Passing | Seen::Refused => own.current(address).take(MAX_NAMES).cloned().collect(),
            };
            let mut hosts = Vec::from_iter(names.iter().filter(|name| !own.is_alias_target(name, &names)).cloned());
            hosts.retain(|name| !names.iter().any(|longer| node.names.completes(name, longer)));
            hosts_of.insert(address, hosts);
            names
        });
        let groups = self.groups.entry(known.name).or_insert_with(|| applied.groups_over(known.tenant));
        let policies = applied.policies.values().map(|state| &state.policy).collect();
        let mut layers = Layers::of_policies(&node.cluster, policies).with_allowlist(known.tenant.egress.as_deref());
        (layers.audit, layers.tenancy) = (known.tenant.audit.as_deref(), known.tenant.tenancy.as_ref());
        let verdict =
            readings.merge(readings.all.iter().map(|(flow, it)| layers.judge(&known.attempt(it, flow, groups))));
        // Of the addresses that may have been dialled, it was most likely the one that the tenant has looked up.
        let hosts_for = |flow: &conntrack::Flow| hosts_of.get(&flow.dialled.ip()).map_or(&[][..], Vec::as_slice);
        let (tracked, connection) = readings.all.iter().min_by_key(|(flow, _)| hosts_for(flow).is_empty())?;
        let hosts = hosts_for(tracked);

        let pod = known.pod();
        let workload = match pod {
            Some(pod) => pod.metadata.as_ref().map_or_else(|| format!("Pod/{}", pod.name), |it| it.workload.clone()),
            None => known.caller.principals.first()?.clone(),
        };
        let protocol = match connection.protocol {
            Some(protocol) => protocol.to_string(),
            None if tracked.is_echo => "ICMP".to_owned(),
            None => tracked.protocol.to_string(),
        };
        // What was dialled is no use in a rule if the translation is one that rules do not trust.
        let to = if connection.dialled.address.is_some() { tracked.dialled } else { tracked.delivered };
        let mut flow = Flow::new(workload, to.ip().to_string(), protocol, FlowVerdict::Denied, Timestamp::now());
        flow.port = Protocol::from_number(tracked.protocol).map(|_| to.port());
        add_verdict(&mut flow, &verdict, seen)?;

        let mut names = Vec::from_iter(hosts.iter().map(|host| Some(host.to_string())));
        names.dedup();
        if names.is_empty() || to != tracked.dialled {
            names = vec![None];
        }
        let named = names.into_iter().take(MAX_HOSTS).map(|host| {
            let mut flow = flow.clone();
            flow.host = host;
            flow
        });
        Some(Described {
            flows: named.collect(),
            pod: pod.and_then(|it| Some((it.name.clone(), it.metadata.clone()?))),
        })
    }
}

/// The kernel has said whether the connection passed, and the evaluator says why. `None` if it is not to be recorded.
fn add_verdict(flow: &mut Flow, verdict: &Verdict<'_>, seen: Seen) -> Option<()> {
    if seen == Seen::Refused {
        // A policy is named first, since no egress rule could open what it denies.
        if let Some(denial) = verdict.policies.iter().find(|decision| !decision.allows()) {
            flow.policy = Some(denial.policy.name.clone());
            flow.rule = denial.rule.map(|rule| rule.name.clone());
        }
        return Some(());
    }
    match verdict.audited? {
        EgressDecision::Listed(rule) => (flow.verdict, flow.rule) = (FlowVerdict::Allowed, Some(rule.name.clone())),
        EgressDecision::Unlisted => flow.verdict = FlowVerdict::WouldDeny,
        EgressDecision::WithinTenant | EgressDecision::Unrestricted => return None,
    }
    Some(())
}
