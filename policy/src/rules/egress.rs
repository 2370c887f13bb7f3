//! A tenant's egress allowlist.

use serde::{Deserialize, Serialize};

use super::{Action, Attempt, Group, Labels, Selector, Target};
use crate::Cluster;

/// What one TenantEgressRule, or one port that a tunnel reaches, opens.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct AllowlistRule {
    pub name: String,
    pub target: Target,
    /// The pods that it opens for. `None`: all of them, and the tenant's user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<Selector>,
}

impl AllowlistRule {
    pub fn new(name: String, target: Target, pod_selector: Option<Selector>) -> Self {
        Self { name, target, pod_selector }
    }

    /// Whether it opens anything for a pod with these labels, or with `None` for a caller that is no pod.
    pub fn is_for(&self, pod_labels: Option<&Labels>) -> bool {
        self.pod_selector.as_ref().is_none_or(|selector| pod_labels.is_some_and(|labels| selector.matches(labels)))
    }

    pub fn opens(&self, attempt: &Attempt<'_>, cluster: &Cluster) -> bool {
        self.is_for(attempt.pod_labels) && self.target.matches(attempt, cluster, Action::Allow)
    }
}

/// All that a restricted tenant may reach outside itself. With no rules that is nothing: an unrestricted tenant has
/// no allowlist at all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
#[non_exhaustive]
pub struct Allowlist {
    pub rules: Vec<AllowlistRule>,
}

impl Allowlist {
    /// A group may come several times.
    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.rules.iter().flat_map(|rule| &rule.target.groups)
    }

    /// The first rule that opens the connection.
    pub fn opening(&self, attempt: &Attempt<'_>, cluster: &Cluster) -> Option<&AllowlistRule> {
        self.rules.iter().find(|rule| rule.opens(attempt, cluster))
    }
}

impl FromIterator<AllowlistRule> for Allowlist {
    fn from_iter<I: IntoIterator<Item = AllowlistRule>>(rules: I) -> Self {
        Self { rules: rules.into_iter().collect() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EgressDecision<'a> {
    Unrestricted,
    WithinTenant,
    Listed(&'a AllowlistRule),
    Unlisted,
}

impl EgressDecision<'_> {
    pub fn allows(self) -> bool {
        self != Self::Unlisted
    }
}
