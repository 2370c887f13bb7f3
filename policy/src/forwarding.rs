//! Ordered policies over every kind of caller.

mod shadow;
mod warnings;

use serde::{Deserialize, Serialize};

pub use self::shadow::Shadowed;
pub use self::warnings::Warning;
use crate::{Caller, Cluster, Connection, HostPattern, Target, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Enforce,
    /// Count and log what would be denied, and deny nothing.
    Audit,
}

/// What a change of policy does to connections that are already open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ExistingConnections {
    #[default]
    Keep,
    Cut,
}

/// Matches when all its parts do. An empty list matches anything.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PolicyRule {
    pub name: String,
    pub action: Action,
    #[serde(default)]
    pub target: Target,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub principals: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub transports: Vec<Transport>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub transport_hosts: Vec<HostPattern>,
}

/// The name of [`PolicyRule`] in release 0.2.0.
pub type Rule = PolicyRule;

impl PolicyRule {
    pub fn has_transport(&self, transport: Transport) -> bool {
        self.transports.is_empty() || self.transports.contains(&transport)
    }

    pub fn concerns(&self, caller: &Caller) -> bool {
        let dialled = |pattern: &HostPattern| caller.transport_host.as_ref().is_some_and(|host| pattern.matches(host));
        self.has_transport(caller.transport)
            && caller.is_among(&self.principals)
            && (self.transport_hosts.is_empty() || self.transport_hosts.iter().any(dialled))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Policy {
    pub name: String,
    /// Principals. The empty list stands for every caller.
    #[serde(default)]
    pub applies_to: Vec<String>,
    pub default: Action,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub existing_connections: ExistingConnections,
    #[serde(default)]
    pub rules: Vec<PolicyRule>,
}

/// One policy's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision<'a> {
    pub policy: &'a Policy,
    /// The first rule that matched. With none, the policy's default decided.
    pub rule: Option<&'a PolicyRule>,
}

impl Decision<'_> {
    pub fn action(self) -> Action {
        self.rule.map_or(self.policy.default, |rule| rule.action)
    }

    /// False only for a denial that is enforced.
    pub fn allows(self) -> bool {
        self.action() == Action::Allow || self.policy.mode == Mode::Audit
    }
}

impl Policy {
    /// `None` if the policy does not apply to this caller.
    pub fn decide(&self, caller: &Caller, connection: &Connection, cluster: &Cluster) -> Option<Decision<'_>> {
        let matches = |rule: &PolicyRule| match rule.action {
            Action::Allow => rule.target.matches(connection, cluster),
            Action::Deny => rule.target.matches_to_deny(connection, cluster),
        };
        caller.is_among(&self.applies_to).then(|| Decision {
            policy: self,
            rule: self.rules.iter().find(|rule| rule.concerns(caller) && matches(rule)),
        })
    }

    /// Whether the policy stops connections that are already open.
    pub fn cuts(&self) -> bool {
        self.mode == Mode::Enforce && self.existing_connections == ExistingConnections::Cut
    }
}
