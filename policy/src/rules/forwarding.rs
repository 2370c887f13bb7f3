//! Ordered policies over every kind of caller.

use serde::{Deserialize, Serialize};

use super::{Attempt, Group, Groups, Labels, Selector, Target};
use crate::{Caller, Cluster, HostPattern, Transport};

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
#[non_exhaustive]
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

impl PolicyRule {
    /// A rule for every caller.
    pub fn new(name: String, action: Action, target: Target) -> Self {
        Self { name, action, target, principals: Vec::new(), transports: Vec::new(), transport_hosts: Vec::new() }
    }

    fn denies_unknown_groups(&self, known: &Groups) -> bool {
        self.action == Action::Deny && self.target.groups.iter().any(|group| !known.contains_key(group))
    }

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
#[non_exhaustive]
pub struct Policy {
    pub name: String,
    /// Principals. The empty list stands for every caller.
    #[serde(default)]
    pub applies_to: Vec<String>,
    /// It applies only to callers of these namespaces. `None`: of any, or of none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<Selector>,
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
pub struct PolicyDecision<'a> {
    pub policy: &'a Policy,
    /// The first rule that matched. With none, the policy's default decided.
    pub rule: Option<&'a PolicyRule>,
}

impl PolicyDecision<'_> {
    pub fn action(self) -> Action {
        self.rule.map_or(self.policy.default, |rule| rule.action)
    }

    /// False only for a denial that is enforced.
    pub fn allows(self) -> bool {
        self.action() == Action::Allow || self.policy.mode == Mode::Audit
    }
}

impl Policy {
    /// A policy that is enforced on every caller, and has no rules.
    pub fn new(name: String, default: Action) -> Self {
        let (mode, existing_connections) = Default::default();
        let (applies_to, rules) = Default::default();
        Self { name, applies_to, namespace_selector: None, default, mode, existing_connections, rules }
    }

    /// `namespace_labels` is `None` for a caller that belongs to no namespace.
    pub fn applies(&self, caller: &Caller, namespace_labels: Option<&Labels>) -> bool {
        caller.is_among(&self.applies_to) && self.selects(namespace_labels)
    }

    /// Whether it applies to any pod, user or peer of a namespace, whose Tenant has these scopes and this UID.
    pub fn applies_within(
        &self,
        namespace: &str,
        labels: Option<&Labels>,
        scopes: &[String],
        uid: Option<u32>,
    ) -> bool {
        let caller = match uid {
            Some(uid) => Caller::host(namespace, scopes, uid),
            None => Caller::of_tenant(Transport::Pod, namespace, scopes),
        };
        let is_a_member = |principal: &String| {
            let member = principal.strip_prefix("serviceaccount:").or_else(|| principal.strip_prefix("peer:"));
            member.and_then(|it| it.split_once('/')).is_some_and(|(own, _)| own == namespace)
        };
        self.selects(labels) && (caller.is_among(&self.applies_to) || self.applies_to.iter().any(is_a_member))
    }

    fn selects(&self, namespace_labels: Option<&Labels>) -> bool {
        let selector = self.namespace_selector.as_ref();
        selector.is_none_or(|selector| namespace_labels.is_some_and(|labels| selector.matches(labels)))
    }

    /// `None` if the policy does not apply to this caller.
    pub fn decide(&self, attempt: &Attempt<'_>, cluster: &Cluster) -> Option<PolicyDecision<'_>> {
        let matches =
            |rule: &&PolicyRule| rule.concerns(attempt.caller) && rule.target.matches(attempt, cluster, rule.action);
        self.applies(attempt.caller, attempt.namespace_labels)
            .then(|| PolicyDecision { policy: self, rule: self.rules.iter().find(matches) })
    }

    /// A group may come several times.
    pub fn groups(&self) -> impl Iterator<Item = &Group> {
        self.rules.iter().flat_map(|rule| &rule.target.groups)
    }

    /// Whether a Deny names a group whose members are not among `known`. It would deny less than it says.
    pub fn denies_unknown_groups(&self, known: &Groups) -> bool {
        self.rules.iter().any(|rule| rule.denies_unknown_groups(known))
    }

    /// The policy with each such Deny widened to every destination, for when no earlier version can stand in.
    #[must_use]
    pub fn closed_where_unknown(mut self, known: &Groups) -> Self {
        for rule in self.rules.iter_mut().filter(|rule| rule.denies_unknown_groups(known)) {
            rule.target = Target::default();
        }
        self
    }

    /// Whether a rule needs to know which pods are the caller's own tenant's.
    pub fn has_within_tenant(&self) -> bool {
        self.rules.iter().any(|rule| rule.target.within_tenant)
    }

    /// Whether the policy stops connections that are already open.
    pub fn cuts(&self) -> bool {
        self.mode == Mode::Enforce && self.existing_connections == ExistingConnections::Cut
    }
}
