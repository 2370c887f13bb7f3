//! Hands the daemon the DNS answers for callers that have host rules, before those callers get them.

use postern_policy::{DNS_PORT, Protocol};

use super::{TABLE, last_chain};
use crate::dns::Direction;
use crate::labels::OVERHEARD;
use crate::nft::{Field, Fragment, Rule, SetKind, Verdict};
use crate::tables::layer::{CallerKind, caller_set, to_resolvers};
use crate::world::{Identity, NodeState};

pub fn overhear(out: &mut Fragment, caller: Identity) {
    out.key(&caller_set(TABLE, "overheard", SetKind::Keys, caller.field()), caller.key());
}

pub fn to_its_port() -> [Rule; 2] {
    [Protocol::Tcp, Protocol::Udp].map(|it| Rule::new().protocol(it).is(Field::DialledPort, DNS_PORT.to_be_bytes()))
}

/// The rules that any host rule needs, also one with no caller here yet: a new pod looks names up before it is known.
/// They see admitted connections too, because a resolver's socket may be older than the host rule.
///
/// ```text
/// chain passed_users { meta l4proto udp ct original proto-dst 53 jump dns_users }
/// chain dns_users { meta l4proto udp ct original ip daddr @resolvers_ipv4 goto lookup_users }
/// chain lookup_users {
///     ct direction reply ct label overheard queue flags bypass to N
///     ct direction original meta skuid @overheard_uid ct label set overheard
///     ct label overheard queue flags bypass to N+1
/// }
/// ```
pub fn listen(out: &mut Fragment, node: &NodeState) {
    let queue = |direction: Direction| Verdict::Queue(direction.queue(node.channel));
    for kind in CallerKind::BOTH {
        let (dns, lookup) =
            (TABLE.chain(format!("dns_{}", kind.name())), TABLE.chain(format!("lookup_{}", kind.name())));
        to_its_port().into_iter().for_each(|rule| out.rule(&last_chain(kind), 0, rule.jump(&dns)));
        out.rules(&dns, 0, to_resolvers(TABLE, true).map(|rule| rule.goto(&lookup)));
        out.rule(&lookup, 0, Rule::new().reply().has_label(OVERHEARD).then(queue(Direction::Answer)));
        for &field in kind.fields() {
            let overheard = caller_set(TABLE, "overheard", SetKind::Keys, field);
            out.rule(&lookup, 1, Rule::new().original().lookup([field], &overheard).label(OVERHEARD));
        }
        if kind == CallerKind::Users {
            // An answer shows no UID, so the daemon must have seen the query.
            out.rule(&lookup, 2, Rule::new().has_label(OVERHEARD).then(queue(Direction::Query)));
        }
    }
}
