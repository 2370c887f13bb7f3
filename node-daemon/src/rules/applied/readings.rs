//! What a connection may really be where the rules see only one side of a Service's translation.
//!
//! The evaluator judges each such *reading* as it would on any node, and the verdicts are merged layer by layer. The sets in
//! the kernel, the sweeps and the recorded flows all go by this.

use std::net::{IpAddr, SocketAddr};

use postern_policy::rules::{Action, EgressDecision, PolicyDecision, Verdict};
use postern_policy::{Connection, Endpoint, HostName, Protocol};

use super::{AppliedState, KnownCaller, Translation};
use crate::rules::conntrack::Flow;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// It is what it seems.
    None,
    /// It goes to a frontend, and may end at any of the endpoints. So a layer must allow them all.
    Endpoint,
    /// The same for a frontend that has none, or that is not known. It opens no connection.
    NoEndpoint,
    /// It goes to an endpoint, perhaps by a frontend. So a rule that names a frontend stands for its endpoints.
    Frontend,
}

pub struct Readings {
    pub doubt: Doubt,
    /// At least one. With [`Doubt::Frontend`] the first is the connection as it seems.
    pub all: Vec<(Flow, Connection)>,
}

impl Readings {
    /// `names` gives those that stand for an address.
    pub fn of(
        flow: &Flow,
        known: &KnownCaller<'_>,
        applied: &AppliedState,
        mut names: impl FnMut(IpAddr) -> Vec<HostName>,
    ) -> Self {
        let (node, seen) = (&applied.node, flow.delivered);
        let mut read = |flow: Flow| (flow, known.connection(&flow, node, &mut names));
        if node.translation == Translation::Visible || !node.is_in_doubt(known.identity) {
            return Self { doubt: Doubt::None, all: vec![read(*flow)] };
        }
        let socket = Protocol::from_number(flow.protocol).map(|protocol| (seen.ip(), protocol, seen.port()));
        let endpoints = socket.and_then(|socket| applied.services.endpoints(socket));
        if node.pod.is_some() && (endpoints.is_some() || node.cluster.service_ranges.contains(seen.ip())) {
            let mut all = Vec::new();
            for endpoint in endpoints.into_iter().flatten().filter(|endpoint| endpoint.is_serving) {
                let (flow, mut connection) = read(Flow { delivered: endpoint.socket, ..*flow });
                // The tenant's Roster may not have a new pod yet, which must not close the whole Service.
                connection.within_tenant |= endpoint.namespace.as_deref() == Some(known.name);
                all.push((flow, connection));
            }
            if !all.is_empty() {
                return Self { doubt: Doubt::Endpoint, all };
            }
            let (flow, mut connection) = read(*flow);
            (connection.delivered, connection.within_tenant) = (Endpoint::default(), false);
            return Self { doubt: Doubt::NoEndpoint, all: vec![(flow, connection)] };
        }
        let frontends: &[SocketAddr] = match socket {
            Some(socket) if node.translation == Translation::InSocket => applied.services.frontends(socket),
            _ => &[],
        };
        let flows = [*flow].into_iter().chain(frontends.iter().map(|&dialled| Flow { dialled, ..*flow }));
        Self { doubt: if frontends.is_empty() { Doubt::None } else { Doubt::Frontend }, all: flows.map(read).collect() }
    }

    /// One verdict for `verdicts`, which are those of the readings.
    pub fn merge<'a>(&self, verdicts: impl IntoIterator<Item = Verdict<'a>>) -> Verdict<'a> {
        let is_strict = self.doubt != Doubt::Frontend;
        let merged = verdicts.into_iter().reduce(|mut merged, other| {
            // What is exempt under one reading has no layers to compare.
            if merged.exemption.is_some() || other.exemption.is_some() {
                return if other.exemption.is_some() == is_strict { merged } else { other };
            }
            for (own, other) in [(&mut merged.egress, other.egress), (&mut merged.audited, other.audited)] {
                if own.is_some_and(EgressDecision::allows) == is_strict {
                    *own = other;
                }
            }
            for (own, other) in merged.policies.iter_mut().zip(other.policies) {
                let gives_way =
                    if is_strict { own.action() == Action::Allow } else { position(other) < position(*own) };
                if gives_way {
                    *own = other;
                }
            }
            merged
        });
        merged.unwrap_or_default()
    }
}

/// That of the rule that has decided. The default comes after them all.
fn position(decision: PolicyDecision<'_>) -> usize {
    let rules = &decision.policy.rules;
    decision.rule.and_then(|rule| rules.iter().position(|it| std::ptr::eq(it, rule))).unwrap_or(rules.len())
}
