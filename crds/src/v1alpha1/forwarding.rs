//! `ForwardingPolicy`.

use kube::{CustomResource, ResourceExt};
use postern_policy::rules as meaning;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::egress::MAX_GROUPS;
use super::{LabelSelector, Target};
use crate::fields::{HostText, InvalidField, Principal, convert_all, mirrored_enum, texts};
use crate::status::Status;

mirrored_enum! {
    Action => meaning::Action { Allow, Deny }
}

mirrored_enum! {
    #[derive(Default)]
    Mode => meaning::Mode { #[default] Enforce, Audit }
}

mirrored_enum! {
    #[derive(Default)]
    ExistingConnections => meaning::ExistingConnections { #[default] Keep, Cut }
}

mirrored_enum! {
    Transport => postern_policy::Transport { Pod, Host, WireGuard, Federation, Tcp, Tls, Iroh, WebTransport }
}

/// Ordered rules, and what to do when none matches.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "ForwardingPolicy", status = "ForwardingPolicyStatus")]
#[kube(shortname = "fwp", category = "postern", derive = "PartialEq")]
#[kube(doc = "A guardrail over callers. Each policy is evaluated alone, and a connection must pass all that apply.")]
#[kube(printcolumn(name = "Default", type_ = "string", json_path = ".spec.default"))]
#[kube(printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ForwardingPolicySpec {
    /// The principals whose connections are judged. Omitted: every caller.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub applies_to: Vec<Principal>,
    /// And only the callers of these namespaces, by their labels. Omitted: of any namespace, or of none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// What happens when no rule matches.
    pub default: Action,
    /// `Audit` counts and logs what the policy would deny, and denies nothing.
    #[serde(default)]
    pub mode: Mode,
    /// `Keep` applies a change from the next connection on. `Cut` also judges open connections again.
    #[serde(default)]
    pub existing_connections: ExistingConnections,
    /// In order: the first that matches decides.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub rules: Vec<ForwardingRule>,
}

/// Matches when all its parts do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ForwardingRule {
    /// How logs and explanations call the rule. Omitted: by its place, such as `rules[2]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub name: Option<String>,
    /// What happens when the rule matches.
    pub action: Action,
    /// Omitted: any destination.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Target>,
    /// The caller must be one of these. Omitted: any caller.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub principals: Vec<Principal>,
    /// The connection must arrive over one of these. Omitted: any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub transports: Vec<Transport>,
    /// The server name that a tunnel's client dialled must match one of these. Omitted: any, or none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub transport_hosts: Vec<HostText>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ForwardingPolicyStatus {
    #[serde(flatten)]
    pub common: Status,
    /// Rules that can never match, because earlier rules cover them. At most the first 100.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shadowed_rules: Vec<ShadowedRule>,
    /// What is in force as written, and most likely not as meant, such as a misspelt principal. At most the first 20.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShadowedRule {
    /// The rule that never matches.
    pub name: String,
    /// Earlier rules that take its connections. At most the first 10.
    pub covered_by: Vec<String>,
}

impl ForwardingPolicySpec {
    /// A policy that is enforced on every caller, and has no rules.
    pub fn new(default: Action) -> Self {
        let (applies_to, namespace_selector, mode, existing_connections, rules) = Default::default();
        Self { applies_to, namespace_selector, default, mode, existing_connections, rules }
    }

    /// Whether a rule has `withinTenant`.
    pub fn has_within_tenant(&self) -> bool {
        self.rules.iter().filter_map(|rule| rule.target.as_ref()).any(|target| target.within_tenant)
    }

    fn namespaces(&self) -> Result<Option<meaning::Selector>, InvalidField> {
        self.namespace_selector.as_ref().map(|selector| selector.compile("spec.namespaceSelector")).transpose()
    }

    /// Every principal that it names, in `appliesTo` or in a rule.
    pub fn principals(&self) -> impl Iterator<Item = &str> {
        let of_rules = self.rules.iter().flat_map(|rule| &rule.principals);
        self.applies_to.iter().chain(of_rules).map(|principal| principal.0.as_str())
    }
}

impl ForwardingPolicy {
    /// What the policy means. One that cannot be compiled is [`closed`](Self::closed) instead.
    pub fn policy(&self) -> Result<meaning::Policy, InvalidField> {
        self.spec.namespaces()?;
        let rules = self.spec.rules.iter().enumerate().map(|(index, rule)| rule.compile(index));
        let mut policy = self.closed();
        policy.default = self.spec.default.into();
        policy.rules = rules.collect::<Result<_, _>>()?;
        if policy.groups().count() > MAX_GROUPS {
            let cause = format_args!("a policy can have at most {MAX_GROUPS} services and pods in all its rules");
            return Err(InvalidField::new("spec.rules", cause));
        }
        Ok(policy)
    }

    /// The policy that denies its callers everything. Leaving out only a bad rule could drop a Deny.
    /// A `namespaceSelector` that cannot be compiled, which the API server refuses, selects every namespace.
    pub fn closed(&self) -> meaning::Policy {
        let mut policy = meaning::Policy::new(self.name_any(), meaning::Action::Deny);
        policy.applies_to = texts(&self.spec.applies_to);
        policy.namespace_selector = self.spec.namespaces().unwrap_or_else(|_| Some(meaning::Selector::default()));
        policy.mode = self.spec.mode.into();
        policy.existing_connections = self.spec.existing_connections.into();
        policy
    }
}

impl ForwardingRule {
    /// A rule for every caller.
    pub fn new(name: &str, action: Action, target: Target) -> Self {
        let (principals, transports, transport_hosts) = Default::default();
        Self { name: Some(name.to_owned()), action, target: Some(target), principals, transports, transport_hosts }
    }

    fn compile(&self, index: usize) -> Result<meaning::PolicyRule, InvalidField> {
        let field = |name: &str| format!("spec.rules[{index}].{name}");
        let name = self.name.clone().unwrap_or_else(|| format!("rules[{index}]"));
        let target = self.target.as_ref().map(|target| target.compile(&field("target"))).transpose()?;
        let mut rule = meaning::PolicyRule::new(name, self.action.into(), target.unwrap_or_default());
        rule.principals = texts(&self.principals);
        rule.transports = self.transports.iter().map(|&transport| transport.into()).collect();
        rule.transport_hosts = convert_all(&field("transportHosts"), &self.transport_hosts, HostText::parse)?;
        Ok(rule)
    }
}
