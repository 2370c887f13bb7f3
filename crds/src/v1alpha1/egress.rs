//! `TenantEgressRule`.

use kube::{CustomResource, ResourceExt};
use postern_policy::rules::{Allowlist, AllowlistRule};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::target::TargetFields;
use super::{LabelSelector, Mode, PodsTarget, Port, ServiceTarget};
use crate::fields::{CidrText, HostText, InvalidField};
use crate::status::Status;

const NO_DESTINATION: &str = "give at least one of cidr, cidrs, hosts, services and pods, or defaultDeny: true";
const NOT_ALONE: &str = "defaultDeny opens nothing and is for the whole tenant: it goes only with mode and description";

/// Destinations that the tenant may reach: the union of `cidr`, `cidrs`, `hosts`, `services` and `pods`, on `ports`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "TenantEgressRule", namespaced, status = "Status")]
#[kube(shortname = "ter", shortname = "egress", category = "postern", derive = "PartialEq")]
#[kube(
    doc = "Lets a tenant reach some destinations. A tenant with any enforced rule reaches only what its rules list."
)]
#[kube(printcolumn(name = "CIDR", type_ = "string", json_path = ".spec.cidr"))]
#[kube(printcolumn(name = "CIDRs", type_ = "string", json_path = ".spec.cidrs", priority = "1"))]
#[kube(printcolumn(name = "Hosts", type_ = "string", json_path = ".spec.hosts", priority = "1"))]
#[kube(printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode", priority = "1"))]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "has(self.cidr) || (has(self.cidrs) && size(self.cidrs) > 0) || (has(self.hosts) && size(self.hosts) > 0) \
            || (has(self.services) && size(self.services) > 0) || (has(self.pods) && size(self.pods) > 0) \
            || (has(self.defaultDeny) && self.defaultDeny)",
        "message": NO_DESTINATION,
    },
    {
        "rule": "!has(self.defaultDeny) || !self.defaultDeny || !(has(self.cidr) || has(self.podSelector) \
            || (has(self.cidrs) && size(self.cidrs) > 0) || (has(self.hosts) && size(self.hosts) > 0) \
            || (has(self.services) && size(self.services) > 0) || (has(self.pods) && size(self.pods) > 0) \
            || (has(self.except) && size(self.except) > 0) || (has(self.ports) && size(self.ports) > 0))",
        "message": NOT_ALONE,
        "fieldPath": ".defaultDeny",
    },
]))]
#[non_exhaustive]
pub struct TenantEgressRuleSpec {
    /// A note for people. It never leaves this object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub description: Option<String>,
    /// An `Audit` rule neither restricts nor opens, and has the tenant's connections recorded. Omitted: `Enforce`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// Restricts the tenant and opens nothing. Its other rules still open.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub default_deny: bool,
    /// The pods that the rule opens for. All pods are restricted all the same. Omitted: all, and the tenant's user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_selector: Option<LabelSelector>,
    /// An address, or a range in CIDR form.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cidr: Option<CidrText>,
    /// Addresses, or ranges in CIDR form.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 25000))]
    pub cidrs: Vec<CidrText>,
    /// Host names. `*.example.com` matches one or more labels, `db-*` matches within one, and `*` matches any name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub hosts: Vec<HostText>,
    /// Services: their ports, at their addresses and at their endpoints.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub services: Vec<ServiceTarget>,
    /// Pods, by their own and their namespaces' labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub pods: Vec<PodsTarget>,
    /// Ranges that this rule does not open, whatever else it lists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub except: Vec<CidrText>,
    /// Omitted: all traffic, ICMP too. Of a Service they are its own ports, not its endpoints'.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub ports: Vec<Port>,
}

impl TenantEgressRuleSpec {
    pub fn is_enforced(&self) -> bool {
        self.mode.unwrap_or_default() == Mode::Enforce
    }

    /// What a rule of this name opens. `None` for `defaultDeny`.
    pub fn compile(&self, name: &str) -> Result<Option<AllowlistRule>, InvalidField> {
        let Self { cidrs, hosts, services, pods, except, ports, .. } = self;
        let mut target = TargetFields { cidrs, hosts, services, pods, except, ports }.compile("spec")?;
        if let Some(cidr) = &self.cidr {
            let cidr = cidr.parse().map_err(|cause| InvalidField::new("spec.cidr", cause))?;
            target.cidrs = target.cidrs.iter().chain([cidr]).collect();
        }
        let selector = self.pod_selector.as_ref().map(|it| it.compile("spec.podSelector")).transpose()?;
        if self.default_deny {
            let is_alone = target == Default::default() && selector.is_none();
            return if is_alone { Ok(None) } else { Err(InvalidField::new("spec.defaultDeny", NOT_ALONE)) };
        }
        if target.is_any_address() {
            return Err(InvalidField::new("spec", NO_DESTINATION));
        }
        Ok(Some(AllowlistRule::new(name.to_owned(), target, selector)))
    }
}

/// The most rules that one tenant can have in force.
pub const MAX_RULES: usize = 1000;
/// The most CIDRs and hosts in all of them. Those in `except` count too.
pub const MAX_DESTINATIONS: usize = 50_000;
/// The most items of `services` and `pods` in all of them, or in all rules of one policy.
pub const MAX_GROUPS: usize = 1000;

/// A rule, and what [it opens](TenantEgressRuleSpec::compile).
pub type Admitted<'a> = (&'a TenantEgressRule, Result<Option<AllowlistRule>, InvalidField>);

/// Compiles one tenant's rules, oldest first. Past a limit it is the youngest that open nothing.
pub fn admit<'a>(rules: impl IntoIterator<Item = &'a TenantEgressRule>) -> Vec<Admitted<'a>> {
    let mut rules = Vec::from_iter(rules);
    // An `Audit` rule must not use up the room of one that is enforced.
    rules.sort_by_key(|rule| (!rule.spec.is_enforced(), &rule.metadata.creation_timestamp, &rule.metadata.name));
    let mut room = (MAX_RULES, MAX_DESTINATIONS, MAX_GROUPS);
    let mut admit = |rule: &TenantEgressRule| {
        let take = |left: usize, count: usize, max: usize, what: &str| {
            let too_many = || InvalidField::new("spec", format_args!("a tenant can have at most {max} {what}"));
            left.checked_sub(count).ok_or_else(too_many)
        };
        let spec = &rule.spec;
        let destinations = spec.cidr.iter().len() + spec.cidrs.len() + spec.hosts.len() + spec.except.len();
        let left = (
            take(room.0, 1, MAX_RULES, "rules")?,
            take(room.1, destinations, MAX_DESTINATIONS, "CIDRs and hosts in all its rules")?,
            take(room.2, spec.services.len() + spec.pods.len(), MAX_GROUPS, "services and pods in all its rules")?,
        );
        spec.compile(&rule.name_any()).inspect(|_| room = left)
    };
    rules.into_iter().map(|rule| (rule, admit(rule))).collect()
}

/// What one tenant's rules come to.
#[derive(Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Allowlists {
    /// `None` if no rule is enforced.
    pub enforced: Option<Allowlist>,
    /// `None` if no rule is in `Audit` mode.
    pub audit: Option<Allowlist>,
}

/// A rule that cannot be compiled still restricts, or audits, and opens nothing.
impl<'a> FromIterator<Admitted<'a>> for Allowlists {
    fn from_iter<I: IntoIterator<Item = Admitted<'a>>>(admitted: I) -> Self {
        let mut lists = Self::default();
        for (rule, compiled) in admitted {
            let list = if rule.spec.is_enforced() { &mut lists.enforced } else { &mut lists.audit };
            list.get_or_insert_default().rules.extend(compiled.ok().flatten());
        }
        lists
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn rule(name: usize, spec: Value) -> TenantEgressRule {
        TenantEgressRule::new(&format!("{name:04}"), from_value(spec).unwrap())
    }

    #[test]
    fn a_rule_that_cannot_be_compiled_names_its_field_restricts_and_opens_nothing() {
        let absent = json!({"matchExpressions": [{"key": "app name", "operator": "DoesNotExist"}]});
        for (spec, field) in [
            (json!({"cidrs": ["192.0.2.0/24", "10.0.0/8"]}), "spec.cidrs[1]"),
            (json!({"hosts": ["https://example.com"]}), "spec.hosts[0]"),
            (json!({"cidr": "::/0", "ports": [{"port": 9, "endPort": 8}]}), "spec.ports[0]"),
            (json!({"cidr": "::/0", "ports": [{}]}), "spec.ports[0]"),
            (json!({"cidr": "::/0", "ports": [{"protocol": "ICMP", "port": 8}]}), "spec.ports[0]"),
            (json!({"cidr": "::/0", "except": ["10.0.0.1/8"]}), "spec.except[0]"),
            (json!({"cidr": "::/0", "podSelector": absent}), "spec.podSelector.matchExpressions[0]"),
            (json!({"pods": [{"namespaceSelector": absent}]}), "spec.pods[0].namespaceSelector.matchExpressions[0]"),
            (json!({"cidr": "::/0", "defaultDeny": true}), "spec.defaultDeny"),
            (json!({"ports": [{"port": 443}]}), "spec"),
            (json!({"except": ["10.0.0.0/8"]}), "spec"),
        ] {
            let rule = rule(0, spec);
            assert_eq!(rule.spec.compile("").unwrap_err().field, field);
            assert_eq!(Allowlists::from_iter(admit([&rule])).enforced, Some(Allowlist::default()));
        }
    }

    #[test]
    fn an_audit_rule_restricts_nothing_and_default_deny_opens_nothing() {
        let lists = |spec| Allowlists::from_iter(admit([&rule(0, spec)]));
        let empty = Some(Allowlist::default());
        assert_eq!(lists(json!({"defaultDeny": true})), Allowlists { enforced: empty.clone(), audit: None });
        assert_eq!(lists(json!({"defaultDeny": true, "mode": "Audit"})), Allowlists { enforced: None, audit: empty });
        assert_eq!(lists(json!({"cidr": "bad", "mode": "Audit"})).enforced, None);
    }

    #[test]
    fn past_a_tenants_limits_only_the_rules_that_do_not_fit_open_nothing() {
        let with_cidrs = |name: usize, cidrs: usize| rule(name, json!({"cidrs": vec!["::1"; cidrs]}));
        let refusals = |rules: &[TenantEgressRule]| {
            let refused = admit(rules).into_iter().filter_map(|(rule, opened)| Some((rule, opened.err()?)));
            Vec::from_iter(refused.map(|(rule, error)| format!("{}: {}", rule.name_any(), error.cause)))
        };
        let large = [with_cidrs(0, 25_000), with_cidrs(1, 24_999), with_cidrs(2, 2), with_cidrs(3, 1)];
        assert_eq!(refusals(&large), ["0002: a tenant can have at most 50000 CIDRs and hosts in all its rules"]);
        let many = Vec::from_iter((0..=MAX_RULES).map(|name| with_cidrs(name, 1)));
        assert_eq!(refusals(&many), ["1000: a tenant can have at most 1000 rules"]);
        let services = vec![json!({"namespace": "a", "name": "b"}); 600];
        let both = [rule(0, json!({"services": services, "mode": "Audit"})), rule(1, json!({"services": services}))];
        assert_eq!(refusals(&both), ["0000: a tenant can have at most 1000 services and pods in all its rules"]);
    }
}
