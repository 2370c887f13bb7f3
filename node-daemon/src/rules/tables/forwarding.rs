//! `inet forwarding_policy`: a chain for each policy and kind of caller. Tenants fill the sets that the chains name.
//!
//! ```text
//! chain judge_pods { ip saddr @who_ID_ipv4 jump policy_guardrails_pods }
//! chain policy_guardrails_pods {
//!     tcp dport 25 goto denied_guardrails_pods_0
//!     ip saddr . ip daddr @hosts_ID_pods_ipv4 ip saddr @who_ID_ipv4 return
//!     goto denied_guardrails_pods_default
//! }
//! ```

mod within_tenant;

use std::net::IpAddr;
use std::sync::Arc;

use postern_policy::rules::{Action, Groups, Policy, PolicyRule};
use postern_policy::{Caller, Cluster};

use super::denial::Denier;
use super::layer::{self, CallerKind, DISPATCH, caller_set, state};
use super::targets::{self, DestinationField};
use super::{groups, services};
use crate::netlink::octets;
use crate::network::BRIDGE_DEVICE;
use crate::rules::applied::{AppliedState, Audience, HostLists, Identity, PolicyBinding, PolicyState, TenantState};
use crate::rules::labels::ADMITTED;
use crate::rules::nft::{Chain, Field, Fragment, Rule, Set, SetKind, Table, Verdict};

const TABLE: Table = Table::Forwarding;

fn who(id: &str, field: Field) -> Arc<Set> {
    caller_set(TABLE, &format!("who_{id}"), SetKind::Keys, field)
}

fn among(audience: &Audience, kind: CallerKind) -> Vec<Rule> {
    let id = audience.id();
    kind.fields().iter().map(|&field| Rule::new().lookup([field], &who(&id, field))).collect()
}

/// The caller is part of the key, so that one tenant's look-ups open nothing for another.
fn hosts(id: &str, kind: CallerKind, place: DestinationField) -> (Option<Field>, Arc<Set>) {
    let caller = kind.field(place.family);
    let name = format!("hosts_{id}_{}_{}", kind.name(), place.name());
    (Some(caller), TABLE.set(name, SetKind::Keys, &[caller, place.field()]))
}

/// One policy, on its way into the ruleset.
struct Builder<'a> {
    out: &'a mut Fragment,
    key: &'a str,
    policy: &'a Policy,
    applied: &'a AppliedState,
}

pub fn policy(out: &mut Fragment, key: &str, state: &PolicyState, applied: &AppliedState) {
    let mut builder = Builder { out, key, policy: &state.policy, applied };
    let kinds = CallerKind::at(&applied.node);
    for &kind in kinds {
        let transports = if kind == CallerKind::Pods { PolicyState::BY_ADDRESS } else { PolicyState::BY_UID };
        let subjects = among(&Audience::of_policy(&state.policy), kind);
        let own = if state.lists.has_within_tenant { within_tenant::conditions(kind, applied) } else { Vec::new() };
        builder.chain(kind.name(), kind, &subjects, &own, |rule| match Audience::of_rule(rule, transports) {
            Some(audience) if audience.is_everyone() => vec![Rule::new()],
            Some(audience) => among(&audience, kind),
            None => Vec::new(),
        });
    }
    // All hosts behind one bridge are one caller, so which rules concern them is known here.
    for (bridge_key, bridge) in applied.held_bridges() {
        let caller = Caller::federated(&bridge.peer);
        if state.policy.applies(&caller, None) {
            let arriving = Rule::new().named(Field::InputName, BRIDGE_DEVICE);
            let subjects = targets::in_ranges(builder.out, TABLE, &arriving, Field::Source, &bridge.tunnel.remote);
            let concerned = |rule: &PolicyRule| Vec::from_iter(rule.concerns(&caller).then(Rule::new));
            builder.chain(&format!("from_{bridge_key}"), CallerKind::Pods, &subjects, &[], concerned);
        }
    }
    // Addresses are learnt for every caller of the policy, also into the sets that no rule of its kind looks up.
    for (id, kind) in state.lists.hosts.ids().flat_map(|id| kinds.iter().map(move |&kind| (id, kind))) {
        for place in DestinationField::all() {
            out.set(&hosts(id, kind, place).1);
        }
    }
}

pub fn group_members(out: &mut Fragment, key: &str, state: &PolicyState, members: &Groups, cluster: &Cluster) {
    groups::fill(out, TABLE, key, state.policy.rules.iter().map(|rule| &rule.target), members, cluster);
}

impl Builder<'_> {
    /// `subjects` are the conditions for entering the chain, and `own_tenant` those for `withinTenant`. `concerned` gives
    /// those for a rule's callers.
    fn chain(
        &mut self,
        suffix: &str,
        kind: CallerKind,
        subjects: &[Rule],
        own_tenant: &[Rule],
        concerned: impl Fn(&PolicyRule) -> Vec<Rule>,
    ) {
        let Self { out, key, policy, applied } = self;
        let node = &applied.node;
        let chain: Arc<Chain> = TABLE.chain(format!("policy_{key}_{suffix}"));
        let entry = layer::entry(out, TABLE, kind, node);
        for subject in subjects.iter() {
            out.rule(&entry, DISPATCH, subject.clone().jump(&chain));
        }
        if !policy.cuts() {
            // A connection from before Postern's first start can carry no label.
            out.rule(&chain, 0, Rule::new().in_state(state::ESTABLISHED).labelled(ADMITTED, 0).then(Verdict::Return));
        }
        if services::callers_in_doubt(node) == Some(kind) {
            services::rules(out, Denier::Policy(key, policy.mode), &chain, 1, node);
        }
        let verdict = |out: &mut Fragment, action: Action, rule: Option<usize>| match action {
            Action::Allow => Verdict::Return,
            Action::Deny => Verdict::Goto(Denier::Policy(key, policy.mode).chain(out, kind, rule, node.channel)),
        };
        for (rank, (place, rule)) in (1 + services::RANKS..).zip(policy.rules.iter().enumerate()) {
            let callers = concerned(rule);
            if callers.is_empty() {
                continue;
            }
            let (id, verdict) = (HostLists::id(rule), verdict(out, rule.action, Some(place)));
            let learnt = |place: DestinationField| hosts(&id, kind, place);
            let mut destinations = targets::conditions(out, TABLE, key, &rule.target, &node.cluster, learnt);
            if rule.target.within_tenant {
                destinations.extend(targets::narrowed(out, TABLE, own_tenant, &rule.target, &node.cluster));
            }
            for condition in targets::both(&destinations, &callers) {
                out.rule(&chain, rank, condition.then(verdict.clone()));
            }
        }
        let default = verdict(out, policy.default, None);
        out.rule(&chain, u32::MAX, Rule::new().then(default));
    }
}

pub fn callers(out: &mut Fragment, name: &str, tenant: &TenantState, bindings: &[PolicyBinding<'_>]) {
    within_tenant::tenant(out, name, tenant, bindings);
    for PolicyBinding { policy, identity, caller } in bindings {
        for (id, _) in policy.lists.audiences.iter().filter(|(_, audience)| audience.includes(caller)) {
            out.key(&who(id, identity.field()), identity.key());
        }
    }
}

/// Puts an address on one list of hosts, for these callers.
pub fn learnt(out: &mut Fragment, list: &str, callers: &[Identity], place: DestinationField, address: IpAddr) {
    let [(_, for_users), (_, for_pods)] = [CallerKind::Users, CallerKind::Pods].map(|kind| hosts(list, kind, place));
    let destination = octets(address);
    for caller in callers {
        let set = match caller {
            Identity::User(_) => &for_users,
            Identity::Address(own) if own.is_ipv4() == address.is_ipv4() => &for_pods,
            Identity::Address(_) => continue,
        };
        out.key(set, [&caller.key()[..], &destination].concat());
    }
}
