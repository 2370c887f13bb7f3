//! The chains that count, log and reject what a layer denies.

use std::sync::Arc;

use postern_policy::rules::Mode;

use super::layer::{CallerKind, caller_set, state};
use super::recording;
use super::reject::reject_after_nat;
use crate::rules::nft::{Chain, Field, Fragment, Rule, Set, SetKind, Table, Verdict};

/// For each caller, so that one that floods cannot hide another's denials.
const LOG_LINES_PER_SECOND: u32 = 5;

/// Stands in a log entry for a rule that the kernel cannot name.
pub const BY_SERVICE: &str = "service";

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

    pub(super) fn table(self) -> Table {
        if self == Self::Allowlist { Table::Egress } else { Table::Forwarding }
    }

    fn counter(self, field: Field) -> Arc<Set> {
        caller_set(self.table(), &self.name(), SetKind::Meters, field)
    }

    /// The sets in which its denials are counted, each with the field that is its key.
    pub fn counters(self) -> impl Iterator<Item = (Field, Arc<Set>)> {
        CallerKind::BOTH.into_iter().flat_map(CallerKind::fields).map(move |&field| (field, self.counter(field)))
    }

    /// The chain for what a rule denies. `rule` is its place in its policy, and `None` stands for the default.
    ///
    /// ```text
    /// chain denied_KEY_users_3 {
    ///     update @logged_denied_KEY_uid { meta skuid limit rate 5/second } log prefix "denied_KEY 3" group N
    ///     goto denied_KEY_users
    /// }
    /// chain denied_KEY_users {
    ///     ct state invalid drop
    ///     update @denied_KEY_uid { meta skuid counter }
    ///     jump record_users
    ///     reject
    /// }
    /// ```
    pub(super) fn chain(self, out: &mut Fragment, kind: CallerKind, rule: Option<usize>, log_group: u16) -> Arc<Chain> {
        self.chain_for(out, kind, &rule.map_or("default".into(), |place| place.to_string()), log_group)
    }

    /// The same for a denial that the kernel knows only as the verdict on a Service.
    pub(super) fn chain_for_services(self, out: &mut Fragment, kind: CallerKind, log_group: u16) -> Arc<Chain> {
        self.chain_for(out, kind, BY_SERVICE, log_group)
    }

    fn chain_for(self, out: &mut Fragment, kind: CallerKind, rule: &str, log_group: u16) -> Arc<Chain> {
        let name = self.name();
        let shared = self.table().chain(format!("{name}_{}", kind.name()));
        let own = self.table().chain(format!("{}_{rule}", shared.name));
        let audits = matches!(self, Self::Policy(_, Mode::Audit));
        // A stray segment of an inbound connection is invalid, and a reset would end that connection.
        out.rule(
            &shared,
            0,
            Rule::new().in_state(state::INVALID).then(if audits { Verdict::Return } else { Verdict::Drop }),
        );
        for &field in kind.fields() {
            let logged = caller_set(self.table(), &format!("logged_{name}"), SetKind::Meters, field);
            let now_and_then = Rule::new().in_state(state::VALID).limit(field, &logged, LOG_LINES_PER_SECOND);
            out.rule(&own, 0, now_and_then.log(log_group, &format!("{name} {rule}")));
            out.rule(&shared, 1, Rule::new().count(field, &self.counter(field)));
        }
        out.rule(&own, 1, Rule::new().goto(&shared));
        if !audits {
            let record = Rule::new().jump(&recording::chain(self.table(), kind));
            out.rules(&shared, 2, [record].into_iter().chain(reject_after_nat()));
        }
        own
    }
}
