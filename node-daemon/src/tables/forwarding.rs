//! `inet forwarding_policy`: a chain for each policy and kind of caller. Tenants fill the sets that the chains name.
//!
//! ```text
//! chain forward { ip saddr @who_ID_ipv4 jump policy_guardrails_pods }
//! chain policy_guardrails_pods {
//!     tcp dport 25 goto denied_guardrails_pods
//!     ip saddr @who_ID_ipv4 ip saddr . ip daddr @hosts_ID_pods_ipv4 return
//!     goto denied_guardrails_pods
//! }
//! ```

use std::sync::Arc;

use postern_policy::Caller;
use postern_policy::forwarding::Action;

use super::callers;
use super::denial::Denier;
use super::layer::{self, CallerKind, DISPATCH, caller_set, state};
use super::targets::{self, Learnt, Place};
use crate::labels::ADMITTED;
use crate::netlink::octets;
use crate::nft::{Field, Fragment, Rule, Set, SetKind, Table, Verdict};
use crate::world::{Identity, NodeState, PolicyState, list_id};

const TABLE: Table = Table::Forwarding;

fn who(id: &str, field: Field) -> Arc<Set> {
    caller_set(TABLE, &format!("who_{id}"), SetKind::Keys, field)
}

fn among(principals: &[String], kind: CallerKind) -> Vec<Rule> {
    let id = list_id(principals);
    kind.fields().iter().map(|&field| Rule::new().lookup([field], &who(&id, field))).collect()
}

/// The caller is part of the key, so that one tenant's look-ups open nothing for another.
fn hosts(id: &str, kind: CallerKind, place: Place) -> (Vec<Field>, Arc<Set>) {
    let key = vec![if kind == CallerKind::Users { Field::Uid } else { Field::Source(place.family) }, place.field()];
    let set = TABLE.set(format!("hosts_{id}_{}_{}", kind.name(), place.name()), SetKind::Keys, &key);
    (key, set)
}

pub fn policy(out: &mut Fragment, key: &str, state: &PolicyState, node: &NodeState) {
    let policy = &state.policy;
    for kind in CallerKind::BOTH {
        let chain = TABLE.chain(format!("policy_{key}_{}", kind.name()));
        for base in layer::entry(out, TABLE, kind, node) {
            among(&policy.applies_to, kind).into_iter().for_each(|who| out.rule(&base, DISPATCH, who.jump(&chain)));
        }
        if !policy.cuts() {
            // A connection from before Postern's first start can carry no label.
            out.rule(&chain, 0, Rule::new().in_state(state::ESTABLISHED).labelled(ADMITTED, 0).then(Verdict::Return));
        }
        let deny = Denier::Policy(key, policy.mode).chain(out, kind, node.channel);
        let verdict =
            |action: Action| if action == Action::Allow { Verdict::Return } else { Verdict::Goto(Arc::clone(&deny)) };
        for (rank, rule) in (1..).zip(&policy.rules).filter(|(_, rule)| PolicyState::sees(rule, kind.transport())) {
            let id = list_id(&rule.target.hosts);
            let callers = if rule.principals.is_empty() { vec![Rule::new()] } else { among(&rule.principals, kind) };
            for target in targets::conditions(out, TABLE, &rule.target, &node.cluster, |place| hosts(&id, kind, place))
            {
                for condition in callers.iter().filter_map(|caller| target.and(caller)) {
                    out.rule(&chain, rank, condition.then(verdict(rule.action)));
                }
            }
        }
        out.rule(&chain, u32::MAX, Rule::new().then(verdict(policy.default)));
    }
    if !state.lists.hosts.is_empty() {
        callers::listen(out, node);
    }
}

pub fn callers(out: &mut Fragment, subjections: &[(&PolicyState, Identity, Caller)]) {
    for (state, identity, caller) in subjections {
        for (id, _) in state.lists.principals.iter().filter(|(_, principals)| caller.is_among(principals)) {
            out.key(&who(id, identity.field()), identity.key());
        }
    }
}

pub fn learnt(out: &mut Fragment, subjections: &[(&PolicyState, Identity, Caller)], learnt: &Learnt<'_>) {
    for (state, identity, _) in subjections {
        let kind = match identity {
            Identity::User(_) => CallerKind::Users,
            Identity::Pod(address) if address.is_ipv4() == learnt.address.is_ipv4() => CallerKind::Pods,
            Identity::Pod(_) => continue,
        };
        for (id, _) in state.lists.hosts.iter().filter(|(_, patterns)| learnt.is_among(patterns)) {
            out.key(&hosts(id, kind, learnt.place()).1, [identity.key(), octets(learnt.address)].concat());
        }
    }
}
