//! A tenant's egress allowlist as release 0.2.0 had it. The successors are in [`rules`].

use serde::{Deserialize, Serialize};

use crate::{Target, rules};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    pub name: String,
    pub target: Target,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Allowlist {
    pub rules: Vec<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision<'a> {
    Unrestricted,
    WithinTenant,
    Listed(&'a Rule),
    Unlisted,
}

impl Decision<'_> {
    pub fn allows(self) -> bool {
        self != Self::Unlisted
    }
}

impl From<&Rule> for rules::AllowlistRule {
    fn from(old: &Rule) -> Self {
        Self::new(old.name.clone(), (&old.target).into(), None)
    }
}

impl From<&Allowlist> for rules::Allowlist {
    fn from(old: &Allowlist) -> Self {
        old.rules.iter().map(Into::into).collect()
    }
}
