//! A tenant's egress allowlist.

use serde::{Deserialize, Serialize};

use crate::{Cluster, Connection, Target};

/// What one TenantEgressRule, or one port that a tunnel reaches, opens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AllowlistRule {
    pub name: String,
    pub target: Target,
}

/// The name of [`AllowlistRule`] in release 0.2.0.
pub type Rule = AllowlistRule;

/// All that a restricted tenant may reach outside itself. With no rules that is nothing: an unrestricted tenant has
/// no allowlist at all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Allowlist {
    pub rules: Vec<AllowlistRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision<'a> {
    Unrestricted,
    WithinTenant,
    Listed(&'a AllowlistRule),
    Unlisted,
}

impl Decision<'_> {
    pub fn allows(self) -> bool {
        self != Self::Unlisted
    }
}

impl Allowlist {
    pub(crate) fn decide(&self, connection: &Connection, cluster: &Cluster) -> Decision<'_> {
        let rule = self.rules.iter().find(|rule| rule.target.matches(connection, cluster));
        rule.map_or(Decision::Unlisted, Decision::Listed)
    }
}
