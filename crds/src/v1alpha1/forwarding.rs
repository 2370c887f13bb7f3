//! `ForwardingPolicy`.

use kube::{CustomResource, ResourceExt};
use postern_policy::{Caller, forwarding as meaning};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::TenantSpec;
use crate::fields::{CidrText, HostText, InvalidField, Port, Principal, convert_all, mirrored_enum, port_list, texts};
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

/// The union of `cidrs` and `hosts`, on `ports`. With neither: any address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Target {
    /// Addresses, or ranges in CIDR form.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub cidrs: Vec<CidrText>,
    /// Host names. `*.example.com` matches one or more labels, `db-*` matches within one, and `*` matches any name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub hosts: Vec<HostText>,
    /// Omitted: all traffic, ICMP too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub ports: Vec<Port>,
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
    /// Every principal that it names, in `appliesTo` or in a rule.
    pub fn principals(&self) -> impl Iterator<Item = &str> {
        let of_rules = self.rules.iter().flat_map(|rule| &rule.principals);
        self.applies_to.iter().chain(of_rules).map(|principal| principal.0.as_str())
    }
}

impl ForwardingPolicy {
    /// What the policy means. One that cannot be compiled is [`closed`](Self::closed) instead.
    pub fn policy(&self) -> Result<meaning::Policy, InvalidField> {
        let rules = self.spec.rules.iter().enumerate().map(|(index, rule)| rule.compile(index));
        Ok(meaning::Policy {
            default: self.spec.default.into(),
            rules: rules.collect::<Result<_, _>>()?,
            ..self.closed()
        })
    }

    /// Whether it is enforced on any pod or on the user of a namespace, whose Tenant is `tenant`.
    pub fn restricts_any_of(&self, namespace: &str, tenant: Option<&TenantSpec>) -> bool {
        let (policy, scopes) = (self.closed(), tenant.map(TenantSpec::scopes).unwrap_or_default());
        let caller = match tenant.and_then(|spec| spec.uid().ok().flatten()) {
            Some(uid) => Caller::host(namespace, &scopes, uid),
            None => Caller::of_tenant(postern_policy::Transport::Pod, namespace, &scopes),
        };
        let accounts = format!("serviceaccount:{namespace}/");
        let has_an_account = policy.applies_to.iter().any(|principal| principal.starts_with(&accounts));
        policy.mode == meaning::Mode::Enforce && (has_an_account || caller.is_among(&policy.applies_to))
    }

    /// The policy that denies its callers everything. Leaving out only a bad rule could drop a Deny.
    pub fn closed(&self) -> meaning::Policy {
        meaning::Policy {
            name: self.name_any(),
            applies_to: texts(&self.spec.applies_to),
            default: meaning::Action::Deny,
            mode: self.spec.mode.into(),
            existing_connections: self.spec.existing_connections.into(),
            rules: Vec::new(),
        }
    }
}

impl ForwardingRule {
    fn compile(&self, index: usize) -> Result<meaning::PolicyRule, InvalidField> {
        let field = |name: &str| format!("spec.rules[{index}].{name}");
        let anywhere = Target::default();
        let target = self.target.as_ref().unwrap_or(&anywhere);
        Ok(meaning::PolicyRule {
            name: self.name.clone().unwrap_or_else(|| format!("rules[{index}]")),
            action: self.action.into(),
            target: postern_policy::Target {
                cidrs: convert_all(&field("target.cidrs"), &target.cidrs, CidrText::parse)?,
                hosts: convert_all(&field("target.hosts"), &target.hosts, HostText::parse)?,
                ports: port_list(&field("target.ports"), &target.ports)?,
            },
            principals: texts(&self.principals),
            transports: self.transports.iter().map(|&transport| transport.into()).collect(),
            transport_hosts: convert_all(&field("transportHosts"), &self.transport_hosts, HostText::parse)?,
        })
    }
}
