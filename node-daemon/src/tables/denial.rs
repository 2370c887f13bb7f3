//! The chains that count, log and reject what a layer denies.

use std::sync::Arc;

use postern_policy::Protocol;
use postern_policy::forwarding::Mode;

use super::layer::{CallerKind, caller_set, state};
use crate::nft::{Chain, Field, Fragment, Rule, Set, SetKind, Table, Verdict};

/// For each caller, so that one that floods cannot hide another's denials.
const LOG_LINES_PER_SECOND: u32 = 5;

/// Who denies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denier<'a> {
    Allowlist,
    /// With the policy's key.
    Policy(&'a str, Mode),
}

impl Denier<'_> {
    /// The prefix of its log entries and of its objects' names.
    pub fn name(self) -> String {
        match self {
            Self::Allowlist => "unlisted".into(),
            Self::Policy(key, Mode::Enforce) => format!("denied_{key}"),
            Self::Policy(key, Mode::Audit) => format!("audited_{key}"),
        }
    }

    fn table(self) -> Table {
        if self == Self::Allowlist { Table::Egress } else { Table::Forwarding }
    }

    fn counter(self, field: Field) -> Arc<Set> {
        caller_set(self.table(), &self.name(), SetKind::Meters, field)
    }

    /// The sets in which its denials are counted, each with the field that is its key.
    pub fn counters(self) -> impl Iterator<Item = (Field, Arc<Set>)> {
        CallerKind::BOTH.into_iter().flat_map(CallerKind::fields).map(move |&field| (field, self.counter(field)))
    }

    /// ```text
    /// ct state invalid drop
    /// update @denied_uid { meta skuid counter }
    /// update @logged_uid { meta skuid limit rate 5/second } log group N
    /// meta l4proto tcp reject with tcp reset
    /// reject with icmpx admin-prohibited
    /// ```
    pub(super) fn chain(self, out: &mut Fragment, kind: CallerKind, log_group: u16) -> Arc<Chain> {
        let chain = self.table().chain(format!("{}_{}", self.name(), kind.name()));
        let audits = matches!(self, Self::Policy(_, Mode::Audit));
        // A stray segment of an inbound connection looks like this, and a reset would end that connection.
        out.rule(
            &chain,
            0,
            Rule::new().in_state(state::INVALID).then(if audits { Verdict::Return } else { Verdict::Drop }),
        );
        for &field in kind.fields() {
            let logged = caller_set(self.table(), &format!("logged_{}", self.name()), SetKind::Meters, field);
            out.rule(&chain, 1, Rule::new().count(field, &self.counter(field)));
            out.rule(&chain, 2, Rule::new().limit(field, &logged, LOG_LINES_PER_SECOND).log(log_group, &self.name()));
        }
        if !audits {
            out.rules(&chain, 3, reject());
        }
        chain
    }
}

pub(super) fn reject() -> [Rule; 2] {
    [Rule::new().protocol(Protocol::Tcp).then(Verdict::Reset), Rule::new().then(Verdict::Prohibit)]
}
