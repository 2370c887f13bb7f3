//! Picks out the new connections of audited tenants, once every layer has let them through.

use std::sync::Arc;

use super::{TABLE, last_chain};
use crate::rules::applied::{Identity, NodeState};
use crate::rules::labels::{ADMITTED, CUT};
use crate::rules::nft::{Field, Fragment, Rule, Set, SetKind, Verdict};
use crate::rules::tables::layer::{CallerKind, caller_set, dialled_dns_port, state, to_resolvers};
use crate::rules::tables::recording;

/// The rank of these rules in the chain of what has passed.
const RANK: u32 = 1;

fn audited(field: Field) -> Arc<Set> {
    caller_set(TABLE, "audited", SetKind::Keys, field)
}

/// ```text
/// chain passed_pods { ct label & (admitted | cut) == 0 ip saddr @audited_ipv4 ct state new jump audit_pods }
/// chain audit_pods { meta l4proto udp ct original proto-dst 53 goto audit_dns_pods; goto record_pods }
/// chain audit_dns_pods { ct original ip daddr @resolvers_ipv4 return; goto record_pods }
/// ```
pub fn listen(out: &mut Fragment, node: &NodeState) {
    recording::fill(out, TABLE, node);
    for &kind in CallerKind::at(node) {
        let [audit, dns] = ["audit", "audit_dns"].map(|name| TABLE.chain(format!("{name}_{}", kind.name())));
        for &field in kind.fields() {
            let first_packet = Rule::new().labelled(ADMITTED | CUT, 0).lookup([field], &audited(field));
            out.rule(&last_chain(kind), RANK, first_packet.in_state(state::NEW).jump(&audit));
        }
        let record = || Rule::new().goto(&recording::chain(TABLE, kind));
        out.rules(&audit, 0, dialled_dns_port().map(|rule| rule.goto(&dns)).into_iter().chain([record()]));
        out.rules(&dns, 0, to_resolvers(TABLE, true).map(|rule| rule.then(Verdict::Return)).chain([record()]));
    }
}

pub fn caller(out: &mut Fragment, caller: Identity) {
    out.key(&audited(caller.field()), caller.key());
}
