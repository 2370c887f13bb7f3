//! Hands the daemon the first packets of the connections that it is to record: all of an audited tenant's, and those that
//! a layer refuses.
//!
//! Each caller has its own shares, so one that scans hides nobody's connections. Past its first share only destinations
//! that it has not just been to are handed over, so a busy client does not hide its own rare ones either.

use std::sync::Arc;
use std::time::Duration;

use postern_policy::Protocol;

use super::layer::{CallerKind, caller_set};
use crate::rules::applied::NodeState;
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, Set, SetKind, Table, Verdict};

/// Each of a caller's two shares, in connections a second.
const SHARE: u32 = 100;
/// How long a destination counts as one that the caller has just been to.
const RECENT: Duration = Duration::from_secs(2);
/// How long the daemon has to ask what a translated connection had dialled.
const TRANSLATION_LIFETIME: Duration = Duration::from_secs(5);

/// What a rule says of the packet that it hands over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged {
    AsDialled,
    /// What was dialled is in [`translations`].
    Translated,
    /// The caller is past both its shares.
    Excess,
}

impl Logged {
    /// The table of callers records what has passed, and each layer's table what it refuses.
    pub const TABLES: [Table; 3] = [Table::Callers, Table::Egress, Table::Forwarding];

    fn name(self) -> &'static str {
        match self {
            Self::AsDialled => "direct",
            Self::Translated => "translated",
            Self::Excess => "excess",
        }
    }

    fn prefix(self, table: Table) -> String {
        format!("{} {}", table.name(), self.name())
    }

    pub fn of_prefix(prefix: &str) -> Option<(Table, Self)> {
        let (table, name) = prefix.split_once(' ')?;
        let table = Self::TABLES.into_iter().find(|it| it.name() == table)?;
        Some((table, [Self::AsDialled, Self::Translated, Self::Excess].into_iter().find(|it| it.name() == name)?))
    }
}

/// Denials have the channel's own number, and copies of DNS answers the next.
pub fn flows_group(channel: u16) -> u16 {
    channel.wrapping_add(2)
}

fn translation_key(family: Family) -> [Field; 5] {
    [Field::Source(family), Field::SourcePort, Field::Destination(family), Field::Dialled(family), Field::DialledPort]
}

/// A logged packet shows only where it is delivered. Each key here is a source, its port and that address, followed by
/// the address and port that were dialled.
pub fn translations(table: Table, family: Family) -> Arc<Set> {
    table.set(format!("translations_{}", family.name()), SetKind::Meters, &translation_key(family))
}

/// The chain to jump to with a packet that is to be recorded. [`fill`] gives it its rules.
pub fn chain(table: Table, kind: CallerKind) -> Arc<Chain> {
    table.chain(format!("record_{}", kind.name()))
}

/// ```text
/// chain record_pods {
///     update @recorded_ipv4 { ip saddr limit rate 100/second } goto hand_over
///     ip saddr . ip daddr . meta l4proto . th dport @recent_pods_ipv4 return
///     update @recorded_rare_ipv4 { ip saddr limit rate 100/second } update @recent_pods_ipv4 { ... } goto hand_over
///     update @unrecorded_ipv4 { ip saddr limit rate 1/second } log prefix "TABLE excess"
/// }
/// chain hand_over {
///     ct status dnat update @translations_ipv4 { ... } log prefix "TABLE translated" return
///     ct status dnat log prefix "TABLE excess" return
///     log prefix "TABLE direct"
/// }
/// ```
pub fn fill(out: &mut Fragment, table: Table, node: &NodeState) {
    let log = |rule: Rule, logged: Logged| rule.log(flows_group(node.channel), &logged.prefix(table));
    let hand_over = table.chain("hand_over");
    for family in Family::BOTH {
        // `nft list` can show a tracked port only after one protocol.
        for protocol in Protocol::ALL {
            let translated = Rule::new().translated().protocol(protocol);
            let noted =
                translated.remember(translation_key(family), &translations(table, family), TRANSLATION_LIFETIME);
            out.rule(&hand_over, 0, log(noted, Logged::Translated).then(Verdict::Return));
        }
    }
    // The set is full. Recorded as it is delivered, the connection would pass for one to the Service's pod.
    for protocol in Protocol::ALL {
        let unnoted = Rule::new().translated().protocol(protocol);
        out.rule(&hand_over, 1, log(unnoted, Logged::Excess).then(Verdict::Return));
    }
    out.rule(&hand_over, 2, log(Rule::new(), Logged::AsDialled));

    for (kind, family) in CallerKind::at(node).iter().flat_map(|&kind| Family::BOTH.map(|family| (kind, family))) {
        let (chain, caller) = (chain(table, kind), kind.field(family));
        let within =
            |name: &str, rate: u32| Rule::new().limit(caller, &caller_set(table, name, SetKind::Meters, caller), rate);
        let key = [caller, Field::Destination(family), Field::Protocol, Field::Port];
        let recent = table.set(format!("recent_{}_{}", kind.name(), family.name()), SetKind::Meters, &key);
        let rare = Rule::of_family(family).and(&within("recorded_rare", SHARE));
        out.rule(&chain, 0, within("recorded", SHARE).goto(&hand_over));
        out.rule(&chain, 1, Rule::new().lookup(key, &recent).then(Verdict::Return));
        out.rules(&chain, 2, rare.map(|rule| rule.remember(key, &recent, RECENT).goto(&hand_over)));
        out.rule(&chain, 3, log(within("unrecorded", 1), Logged::Excess));
    }
}
