//! Keeps a user from passing for someone else: by another's connection, or by an address that is not the node's.

use std::sync::Arc;

use super::guard::own_addresses;
use super::{TABLE, last_chain};
use crate::rules::applied::NodeState;
use crate::rules::labels::{self, ADMITTED, SHARED};
use crate::rules::nft::{Family, Field, Fragment, Hook, Rule, Set, SetKind, Verdict};
use crate::rules::tables::layer::{CallerKind, LINK_LOCAL, dialled_dns_port};
use crate::rules::tables::reject::reject;

const BEFORE_THE_LAYERS: i32 = -10;

/// The users that an allowlist or a policy concerns.
fn subjects() -> Arc<Set> {
    TABLE.set("subjects", SetKind::Keys, &[Field::Uid])
}

/// With `IPV6_FREEBIND` any user can send from any address, and whoever answers then sends to that address for it. IPv4
/// allows that only with a capability.
///
/// ```text
/// chain passed_users { meta nfproto ipv6 meta skuid @subjects jump users_source }
/// chain users_source { ip6 saddr @own_ipv6 return; ct direction reply ct original proto-dst 53 drop; ct direction reply return; reject }
/// ```
pub fn bind_sources(out: &mut Fragment, node: &NodeState) {
    if node.own_addresses.is_none() {
        return;
    }
    let (chain, source) = (TABLE.chain("users_source"), Field::Source(Family::V6));
    out.rule(
        &last_chain(CallerKind::Users),
        0,
        Rule::of_family(Family::V6).lookup([Field::Uid], &subjects()).jump(&chain),
    );
    let own = Rule::new().lookup([source], &own_addresses(out, node, Family::V6));
    // The table of private addresses says who may send from those.
    let private = node.cluster.private.map(|plan| Rule::new().in_range(source, plan.whole()));
    let allowed = [own, Rule::new().between(source, LINK_LOCAL)].into_iter().chain(private);
    out.rules(&chain, 0, allowed.map(|rule| rule.then(Verdict::Return)));
    // A listener may answer on an address that only a route makes the node's, but not in a resolver's place.
    out.rules(&chain, 1, dialled_dns_port().map(|rule| rule.reply().drop()));
    out.rules(&chain, 2, [Rule::new().reply().then(Verdict::Return)].into_iter().chain(reject()));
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
pub fn detect_takeover(out: &mut Fragment, uid: u32) {
    let (subjects, taken_over) = (subjects(), TABLE.chain("taken_over"));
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
