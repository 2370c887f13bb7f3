//! Forwarding policies as release 0.2.0 had them. The successors are in [`rules`].

use serde::{Deserialize, Serialize};

use super::counterpart;
use crate::rules::{self, Attempt};
pub use crate::rules::{Action, ExistingConnections, Mode};
use crate::{Caller, Cluster, Connection, HostPattern, Target, Transport};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Rule {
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

impl Rule {
    pub fn has_transport(&self, transport: Transport) -> bool {
        rules::PolicyRule::from(self).has_transport(transport)
    }

    pub fn concerns(&self, caller: &Caller) -> bool {
        rules::PolicyRule::from(self).concerns(caller)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Policy {
    pub name: String,
    #[serde(default)]
    pub applies_to: Vec<String>,
    pub default: Action,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub existing_connections: ExistingConnections,
    #[serde(default)]
    pub rules: Vec<Rule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision<'a> {
    pub policy: &'a Policy,
    pub rule: Option<&'a Rule>,
}

impl Decision<'_> {
    pub fn action(self) -> Action {
        self.rule.map_or(self.policy.default, |rule| rule.action)
    }

    pub fn allows(self) -> bool {
        self.action() == Action::Allow || self.policy.mode == Mode::Audit
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Shadowed<'a> {
    pub rule: &'a Rule,
    pub covered_by: Vec<&'a Rule>,
}

impl Policy {
    pub fn decide(&self, caller: &Caller, connection: &Connection, cluster: &Cluster) -> Option<Decision<'_>> {
        let new = rules::Policy::from(self);
        let decision = new.decide(&Attempt::new(caller, connection), cluster)?;
        Some(Decision { policy: self, rule: decision.rule.and_then(|rule| counterpart(rule, &new.rules, &self.rules)) })
    }

    pub fn cuts(&self) -> bool {
        self.mode == Mode::Enforce && self.existing_connections == ExistingConnections::Cut
    }

    pub fn shadowed_rules(&self, cluster: &Cluster) -> Vec<Shadowed<'_>> {
        let new = rules::Policy::from(self);
        let old = |rule: &rules::PolicyRule| counterpart(rule, &new.rules, &self.rules);
        let found = new.shadowed_rules(cluster).into_iter().filter_map(|shadowed| {
            let covered_by = shadowed.covered_by.into_iter().filter_map(old).collect();
            Some(Shadowed { rule: old(shadowed.rule)?, covered_by })
        });
        found.collect()
    }
}

impl From<&Rule> for rules::PolicyRule {
    fn from(old: &Rule) -> Self {
        let Rule { name, action, target, principals, transports, transport_hosts } = old.clone();
        Self { name, action, target: (&target).into(), principals, transports, transport_hosts }
    }
}

impl From<&Policy> for rules::Policy {
    fn from(old: &Policy) -> Self {
        Self {
            applies_to: old.applies_to.clone(),
            mode: old.mode,
            existing_connections: old.existing_connections,
            rules: old.rules.iter().map(Into::into).collect(),
            ..Self::new(old.name.clone(), old.default)
        }
    }
}
