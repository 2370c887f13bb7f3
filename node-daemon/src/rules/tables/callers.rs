//! `inet postern_callers`: who sent a packet, and what has been decided about its connection.
//!
//! This table exists from the daemon's first start on, rules or no rules. A connection can only carry labels if some
//! rule used labels when it was opened, and a later rule must find out whose it is.

pub mod audit;
mod dns;
pub mod guard;
mod users;

use std::collections::BTreeSet;
use std::sync::Arc;

use postern_policy::rules::Mode;

pub use self::dns::{QUERY_LIFETIME, Snooping, listen};
use super::layer::{CallerKind, dialled_dns_port, fill_resolvers, state};
use super::reject::reject_after_nat;
use super::{bridge_ports, pod, transit};
use crate::rules::applied::{Identity, NodeState, PolicyBinding, TenantState};
use crate::rules::labels::{self, ADMITTED, CUT, SETTLED};
use crate::rules::nft::{Chain, Field, Fragment, Hook, Rule, Set, SetKind, Table};

const TABLE: Table = Table::Callers;
const AFTER_THE_LAYERS: i32 = 10;

fn last_hook(name: &str, hook: Hook) -> Arc<Chain> {
    TABLE.base_chain(name, hook, AFTER_THE_LAYERS)
}

/// The chain that sees what all layers have let through, unless it is settled. Its ranks 0 and 1 are left to
/// [`users`], [`dns`] and [`audit`].
fn last_chain(kind: CallerKind) -> Arc<Chain> {
    TABLE.chain(format!("passed_{}", kind.name()))
}

/// Every UID that has been stamped on a connection since this table was made.
pub fn openers() -> Arc<Set> {
    TABLE.set("openers", SetKind::Dynamic, &[Field::Uid])
}

/// ```text
/// chain output { ct label & (settled | cut) == settled accept; goto passed_users }
/// chain passed_users {
///     ct label cut goto cut
///     ct label admitted goto settle
///     ct state new,established ct direction original goto admit_users
/// }
/// chain settle { meta l4proto udp ct original proto-dst 53 accept; ct state related accept; ct label set settled }
/// ```
pub fn node(out: &mut Fragment, node: &NodeState) {
    let (cut, settle) = (TABLE.chain("cut"), TABLE.chain("settle"));
    // The rejection itself is a related reply. The far side is told nothing, so that its retries keep the entry alive.
    out.rules(&cut, 0, [Rule::new().reply().in_state(state::RELATED).accept(), Rule::new().reply().drop()]);
    out.rules(&cut, 2, reject_after_nat());
    // An ICMP error has the entry of the connection that it speaks of, and would settle a look-up.
    let never = dialled_dns_port().into_iter().chain([Rule::new().in_state(state::RELATED)]).map(Rule::accept);
    out.rules(&settle, 0, never.chain([Rule::new().label(SETTLED)]));

    for &kind in CallerKind::at(node) {
        let last = last_chain(kind);
        for chain in kind.base_chains(out, TABLE, AFTER_THE_LAYERS, true, node) {
            let unsettled = match kind {
                CallerKind::Pods => vec![Rule::new().not_labelled(SETTLED | CUT, SETTLED).goto(&last)],
                // What the node sends untracked matches no test of labels, and must get there too.
                CallerKind::Users => {
                    let mut rules = vec![Rule::new().labelled(SETTLED | CUT, SETTLED).accept()];
                    rules.extend(transit::own_datagrams(out, TABLE, node).into_iter().map(Rule::accept));
                    rules.push(Rule::new().goto(&last));
                    rules
                }
            };
            out.rules(&chain, 1, unsettled);
        }
        let opening = Rule::new().in_state(state::NEW | state::ESTABLISHED).original();
        let admit = match kind {
            CallerKind::Pods => opening.label(ADMITTED),
            CallerKind::Users => opening.goto(&admit_users(out)),
        };
        out.rules(
            &last,
            2,
            [Rule::new().has_label(CUT).goto(&cut), Rule::new().has_label(ADMITTED).goto(&settle), admit],
        );
    }
    fill_resolvers(out, TABLE, node);
    if let Some(links) = &node.pod {
        out.table(Table::Links);
        if node.guarded {
            pod::guard(out, links);
        }
    } else if node.guarded {
        users::bind_sources(out, node);
        if !node.is_bypassed {
            guard::node(out, node);
        }
    }
}

/// A user's connection opens only once that user is among the [`openers`], so a sweep can go by them. The UID is copied
/// into the labels bit by bit, which needs no rule for each user.
///
/// ```text
/// chain admit_users { meta skuid 1-65535 goto note_user; ct label set admitted }
/// chain note_user { add @openers { meta skuid } goto stamp_user; drop }
/// chain stamp_user { ct label set admitted; meta skuid & 4 == 4 ct label set 98 }
/// ```
fn admit_users(out: &mut Fragment) -> Arc<Chain> {
    let [admit, note, stamp] = ["admit_users", "note_user", "stamp_user"].map(|name| TABLE.chain(name));
    let uid = |mask: u32, bits: u32| Rule::new().is(Field::Uid.masked(mask.to_ne_bytes()), bits.to_ne_bytes());
    let fits_a_stamp = uid(0xffff_0000, 0).is_not(Field::Uid, 0_u32.to_ne_bytes());
    out.rules(&admit, 0, [fits_a_stamp.goto(&note), Rule::new().label(ADMITTED)]);
    out.rules(&note, 0, [Rule::new().note(Field::Uid, &openers()).goto(&stamp), Rule::new().drop()]);
    let bits = (0..16).map(|place| 1 << place).map(|bit| uid(bit, bit).label(labels::stamp(bit)));
    out.rules(&stamp, 0, [Rule::new().label(ADMITTED)].into_iter().chain(bits));
    admit
}

pub fn tenant(out: &mut Fragment, name: &str, tenant: &TenantState, bindings: &[PolicyBinding<'_>], node: &NodeState) {
    for pod in &tenant.pods {
        if node.pod.is_some() {
            guard::note_address(out, pod);
            continue;
        }
        let is_enforced = |it: &PolicyBinding<'_>| {
            it.identity == Identity::Address(pod.address) && it.policy.policy.mode == Mode::Enforce
        };
        let restricted = tenant.egress.is_some() || bindings.iter().any(is_enforced);
        guard::classify(out, pod, restricted);
        bridge_ports::classify(out, pod, restricted);
        if restricted || tenant.audit.is_some() {
            guard::allow_probe(out, pod);
        }
        // A pod with several links can send from any of its addresses on each. A bridge could not tell whose that is.
        guard::identify(out, pod, pod.link);
        for sibling in tenant.pods.iter().filter(|it| it.name == pod.name && it.port.is_none()) {
            guard::identify(out, pod, sibling.link);
        }
    }
    let under_policy = |uid: &u32| bindings.iter().any(|binding| binding.identity == Identity::User(*uid));
    if let Some(uid) = tenant.uid.filter(|uid| tenant.egress.is_some() || under_policy(uid)) {
        users::detect_takeover(out, uid);
    }
    let by_policy = bindings.iter().filter(|it| it.caller.transport.is_local());
    let has_hosts = tenant.has_host_rules() || by_policy.clone().any(|it| !it.policy.lists.hosts.is_empty());
    let snooping = if has_hosts { Snooping::Queue } else { Snooping::Copy };
    let by_rules = tenant.egress.iter().chain(&tenant.audit).flat_map(|_| tenant.residents());
    for caller in BTreeSet::from_iter(by_policy.map(|it| it.identity).chain(by_rules)) {
        dns::caller(out, name, caller, snooping, node);
    }
    if tenant.audit.is_some() {
        tenant.residents().for_each(|caller| audit::caller(out, caller));
    }
}
