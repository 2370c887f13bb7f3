//! A layer's verdicts on Services, where its rules see only one side of their translation. The evaluator has worked them out
//! from the [`Readings`], and they come before the layer's own rules.
//!
//! ```text
//! ip saddr . ip daddr . meta l4proto . th dport @closed_services_OWNER_ipv4 goto denied
//! ip saddr . ip daddr . meta l4proto . th dport @open_services_OWNER_ipv4 accept
//! ip daddr 10.96.0.0/16 goto denied
//! ```

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use postern_policy::HostName;
use postern_policy::rules::{Action, EgressDecision, Groups, Layers, Socket, Verdict as Decisions};

use super::denial::Denier;
use super::groups::socket_key;
use super::layer::CallerKind;
use super::targets::in_ranges;
use crate::rules::applied::{AppliedState, Doubt, Identity, KnownCaller, NodeState, Readings, Translation};
use crate::rules::conntrack::Flow;
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, Set, SetKind, Verdict};

/// How many ranks [`rules`] takes.
pub const RANKS: u32 = 3;

/// The callers for whom the rules cannot see the translation, if there are any.
pub fn callers_in_doubt(node: &NodeState) -> Option<CallerKind> {
    let kind = if node.pod.is_some() { CallerKind::Pods } else { CallerKind::Users };
    (node.translation != Translation::Visible).then_some(kind)
}

fn set(layer: Denier<'_>, is_open: bool, caller: Field, family: Family) -> Arc<Set> {
    let owner = if let Denier::Policy(key, _) = layer { key } else { "allowlist" };
    let name = format!("{}_services_{owner}_{}", if is_open { "open" } else { "closed" }, family.name());
    layer.table().set(name, SetKind::Keys, &key(caller, family))
}

fn key(caller: Field, family: Family) -> [Field; 4] {
    [caller, Field::Destination(family), Field::Protocol, Field::Port]
}

/// Puts the rules into a layer's chain, from `rank` on. In a pod a ClusterIP is closed until it is known where it leads.
pub fn rules(out: &mut Fragment, layer: Denier<'_>, chain: &Arc<Chain>, rank: u32, node: &NodeState) {
    let Some(kind) = callers_in_doubt(node) else { return };
    let deny = Verdict::Goto(layer.chain_for_services(out, kind, node.channel));
    let allow = if layer == Denier::Allowlist { Verdict::Accept } else { Verdict::Return };
    for family in Family::BOTH {
        let caller = kind.field(family);
        let listed = |is_open: bool| Rule::new().lookup(key(caller, family), &set(layer, is_open, caller, family));
        out.rules(chain, rank, [listed(false).then(deny.clone()), listed(true).then(allow.clone())]);
    }
    if kind == CallerKind::Pods {
        for unknown in in_ranges(out, layer.table(), &Rule::new(), Field::Destination, &node.cluster.service_ranges) {
            out.rule(chain, rank + 2, unknown.then(deny.clone()));
        }
    }
}

/// Fills those sets for one tenant's callers.
pub struct ServiceVerdicts<'a> {
    applied: &'a AppliedState,
    callers: Vec<KnownCaller<'a>>,
    layers: Layers<'a>,
    groups: Groups,
}

impl<'a> ServiceVerdicts<'a> {
    /// `None` if the tenant needs none.
    pub fn of(applied: &'a AppliedState, name: &'a str) -> Option<Self> {
        callers_in_doubt(&applied.node)?;
        let tenant = applied.tenants.get(name)?;
        let in_doubt = tenant.callers(name).filter(|(identity, _)| applied.node.is_in_doubt(*identity));
        let callers = Vec::from_iter(in_doubt.map(|(identity, caller)| KnownCaller { identity, name, tenant, caller }));
        if callers.is_empty() || (tenant.egress.is_none() && applied.policy_bindings(name).is_empty()) {
            return None;
        }
        let policies = applied.policies.values().map(|state| &state.policy).collect();
        let layers = Layers::of_policies(&applied.node.cluster, policies).with_allowlist(tenant.egress.as_deref());
        Some(Self { applied, callers, layers, groups: applied.groups_over(tenant) })
    }

    /// The elements for every frontend and endpoint that has this address. `names` gives those that stand for an address.
    pub fn render(&self, out: &mut Fragment, address: IpAddr, names: impl Fn(IpAddr) -> Vec<HostName>) {
        let has_its_family = |known: &&KnownCaller<'_>| match known.identity {
            Identity::Address(own) => own.is_ipv4() == address.is_ipv4(),
            Identity::User(_) => true,
        };
        for socket in self.applied.services.sockets_at(address) {
            for known in self.callers.iter().filter(has_its_family) {
                let key = [known.identity.key(), socket_key(socket)].concat();
                for (layer, is_open) in self.exceptions(known, socket, &names) {
                    out.key(&set(layer, is_open, known.identity.field(), Family::of(address)), &key);
                }
            }
        }
    }

    /// The layers whose own rules would not give the right verdict, each with whether that is to allow.
    fn exceptions(
        &self,
        known: &KnownCaller<'a>,
        (address, protocol, port): Socket,
        names: impl Fn(IpAddr) -> Vec<HostName>,
    ) -> Vec<(Denier<'a>, bool)> {
        let seen = SocketAddr::new(address, port);
        let flow = Flow {
            protocol: protocol.number(),
            is_echo: false,
            source: seen,
            dialled: seen,
            delivered: seen,
            labels: 0,
        };
        let readings = Readings::of(&flow, known, self.applied, names);
        let judged = readings.all.iter().map(|(flow, it)| self.layers.judge(&known.attempt(it, flow, &self.groups)));
        let verdicts = Vec::from_iter(judged);
        let as_it_seems = self.by_layer(known, &verdicts[0]);
        let mut merged = self.by_layer(known, &readings.merge(verdicts));
        match readings.doubt {
            Doubt::None => merged.clear(),
            Doubt::Frontend => merged.retain(|decision| !as_it_seems.contains(decision)),
            Doubt::NoEndpoint => merged.iter_mut().for_each(|(_, is_open)| *is_open = false),
            Doubt::Endpoint => {}
        }
        if self.applied.node.cluster.service_ranges.contains(address) {
            merged.retain(|&(_, is_open)| is_open);
        }
        merged
    }

    /// Each layer over the caller, with whether it allows.
    fn by_layer(&self, known: &KnownCaller<'a>, verdict: &Decisions<'a>) -> Vec<(Denier<'a>, bool)> {
        let mut layers = Vec::new();
        if known.tenant.egress.is_some() {
            layers.push((Denier::Allowlist, verdict.egress.is_none_or(EgressDecision::allows)));
        }
        for (key, state) in &self.applied.policies {
            if state.policy.applies(&known.caller, known.tenant.namespace_labels.as_ref()) {
                let decision = verdict.policies.iter().find(|it| std::ptr::eq(it.policy, &state.policy));
                let allows = decision.is_none_or(|it| it.action() == Action::Allow);
                layers.push((Denier::Policy(key, state.policy.mode), allows));
            }
        }
        layers
    }
}
