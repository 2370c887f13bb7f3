//! `inet postern_callers`: who sent a packet, and what has been decided about its connection.
//!
//! This table exists from the daemon's first start on, rules or no rules. A connection can only carry labels if some
//! rule used labels when it was opened, and a later rule must find out whose it is.

mod dns;
mod guard;

use std::sync::Arc;

pub use self::dns::listen;
use super::denial::reject;
use super::layer::{CallerKind, fill_resolvers, state};
use crate::labels::{self, ADMITTED, CUT, SHARED};
use crate::nft::{Chain, Field, Fragment, Hook, Rule, SetKind, Table};
use crate::world::{Identity, NodeState, Subjection, TenantState};

const TABLE: Table = Table::Callers;
const BEFORE_THE_LAYERS: i32 = -10;
const AFTER_THE_LAYERS: i32 = 10;

/// The chains that see what all layers have let through. Their rank 0 is left to [`dns`].
fn last_chains() -> impl Iterator<Item = (CallerKind, Arc<Chain>)> {
    CallerKind::BOTH.into_iter().flat_map(|kind| {
        kind.hooks().iter().map(move |&(name, hook)| (kind, TABLE.base_chain(name, hook, AFTER_THE_LAYERS)))
    })
}

/// ```text
/// ct label & (admitted | cut) == admitted accept
/// ct label cut goto cut
/// ct state new,established ct direction original goto admit_users
/// ```
pub fn node(out: &mut Fragment, node: &NodeState) {
    let cut = TABLE.chain("cut");
    // The rejection itself is a related reply. The far side is told nothing, so that its retries keep the entry alive.
    out.rules(&cut, 0, [Rule::new().reply().in_state(state::RELATED).accept(), Rule::new().reply().drop()]);
    out.rules(&cut, 2, reject());

    for (kind, chain) in last_chains() {
        let opening = Rule::new().in_state(state::NEW | state::ESTABLISHED).original();
        let admit = match kind {
            CallerKind::Pods => opening.label(ADMITTED),
            CallerKind::Users => opening.goto(&stamp_and_admit(out)),
        };
        let settled = Rule::new().labelled(ADMITTED | CUT, ADMITTED).accept();
        out.rules(&chain, 1, [settled, Rule::new().has_label(CUT).goto(&cut), admit]);
    }
    fill_resolvers(out, TABLE, node);
    if node.guarded {
        guard::node(out, node);
    }
}

/// Copies the UID into the labels bit by bit, which needs no state for each user:
/// `meta skuid & 0xffff0004 == 4 ct label set 98`.
fn stamp_and_admit(out: &mut Fragment) -> Arc<Chain> {
    let chain = TABLE.chain("admit_users");
    let copy = |bit: u32| {
        Rule::new()
            .is(Field::Uid.masked((0xffff_0000 | bit).to_ne_bytes()), bit.to_ne_bytes())
            .label(labels::stamp(bit))
    };
    out.rule(&chain, 0, Rule::new().label(ADMITTED));
    out.rule(&chain, 1, Rule::new().is(Field::Uid, 0_u32.to_ne_bytes()).accept());
    out.rules(&chain, 2, (0..16).map(|place| copy(1 << place)));
    chain
}

pub fn tenant(out: &mut Fragment, tenant: &TenantState, subjections: &[Subjection<'_>]) {
    tenant.pods.iter().for_each(|pod| guard::classify(out, pod));
    let under_policy = |uid: &u32| subjections.iter().any(|subjection| subjection.identity == Identity::User(*uid));
    if let Some(uid) = tenant.uid.filter(|uid| tenant.egress.is_some() || under_policy(uid)) {
        detect_takeover(out, uid);
    }
    if tenant.has_host_rules() {
        tenant.residents().for_each(|identity| dns::overhear(out, identity));
    }
    let by_policy = subjections.iter().filter(|it| it.caller.transport.is_local() && !it.policy.lists.hosts.is_empty());
    by_policy.for_each(|subjection| dns::overhear(out, subjection.identity));
}

/// A conntrack entry outlives its socket. A user who binds the same port must not inherit what its opener was allowed.
///
/// The stamp is compared one byte at a time, in a chain for each value. One lookup of labels and UID together would
/// do, but nft 1.0.6 crashes when it lists such a rule.
///
/// ```text
/// chain takeover { meta skuid & 0xff vmap @uid_byte_0 }
/// chain uid_byte_0_is_88 { ct label & byte_0 != 0x88 goto taken_over }
/// chain taken_over { ct direction original ct label admitted meta skuid @subjects ct label set shared }
/// ```
fn detect_takeover(out: &mut Fragment, uid: u32) {
    let (subjects, taken_over) = (TABLE.set("subjects", SetKind::Keys, &[Field::Uid]), TABLE.chain("taken_over"));
    out.key(&subjects, uid.to_ne_bytes());
    out.rule(&taken_over, 0, Rule::new().original().has_label(ADMITTED).lookup([Field::Uid], &subjects).label(SHARED));
    for byte in 0..2 {
        let mask = 0xff_u32 << (8 * byte);
        let map = TABLE.set(format!("uid_byte_{byte}"), SetKind::FewJumps, &[Field::Uid]);
        let check = TABLE.chain(format!("{}_is_{:02x}", map.name, (uid & mask) >> (8 * byte)));
        let dispatch = Rule::new().lookup([Field::Uid.masked(mask.to_ne_bytes())], &map);
        out.rule(&TABLE.base_chain("takeover", Hook::Output, BEFORE_THE_LAYERS), byte, dispatch);
        out.jump(&map, (uid & mask).to_ne_bytes(), &check);
        let stamped = Field::Labels.masked(labels::stamp(mask).to_ne_bytes());
        out.rule(&check, 0, Rule::new().is_not(stamped, labels::stamp(uid & mask).to_ne_bytes()).goto(&taken_over));
    }
}
