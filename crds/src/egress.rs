//! `TenantEgressRule` with the fields that it had in release 0.2.0, for code that was written then.
//!
//! These structs never change, and reading an object into them drops its newer fields. Their successors are in
//! [`v1alpha1`], which describes each field.

use kube::{CustomResource, ResourceExt};
use postern_policy::Target;
use postern_policy::egress::{Allowlist, Rule};
use postern_policy::rules::AllowlistRule;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::fields::{CidrText, HostText, InvalidField, Port};
use crate::status::Status;
use crate::v1alpha1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "TenantEgressRule", namespaced, status = "Status")]
#[kube(shortname = "ter", shortname = "egress", category = "postern", derive = "PartialEq")]
#[kube(printcolumn(name = "CIDR", type_ = "string", json_path = ".spec.cidr"))]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.cidr) || (has(self.cidrs) && size(self.cidrs) > 0) || (has(self.hosts) && size(self.hosts) > 0)",
    "message": "give at least one of cidr, cidrs and hosts",
}]))]
pub struct TenantEgressRuleSpec {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cidr: Option<CidrText>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 25000))]
    pub cidrs: Vec<CidrText>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub hosts: Vec<HostText>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub ports: Vec<Port>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub description: Option<String>,
}

impl From<TenantEgressRuleSpec> for v1alpha1::TenantEgressRuleSpec {
    fn from(TenantEgressRuleSpec { cidr, cidrs, hosts, ports, description }: TenantEgressRuleSpec) -> Self {
        Self { cidr, cidrs, hosts, ports: ports.into_iter().map(Into::into).collect(), description, ..Self::default() }
    }
}

impl From<TenantEgressRule> for v1alpha1::TenantEgressRule {
    fn from(TenantEgressRule { metadata, spec, status }: TenantEgressRule) -> Self {
        Self { metadata, spec: spec.into(), status }
    }
}

impl TenantEgressRuleSpec {
    pub fn target(&self) -> Result<Target, InvalidField> {
        old_target(v1alpha1::TenantEgressRuleSpec::from(self.clone()).compile(""))
    }
}

/// For a rule that was converted from this module's, and so has no newer field and no `defaultDeny`.
fn old_target(compiled: Result<Option<AllowlistRule>, InvalidField>) -> Result<Target, InvalidField> {
    let new = compiled?.ok_or_else(|| InvalidField::new("spec", "it opens nothing"))?.target;
    Ok(Target { cidrs: new.cidrs, hosts: new.hosts, ports: new.ports })
}

pub const MOST_RULES: usize = v1alpha1::egress::MAX_RULES;
pub const MOST_DESTINATIONS: usize = v1alpha1::egress::MAX_DESTINATIONS;

/// See [`v1alpha1::egress::admit`].
pub fn targets<'a>(
    rules: impl IntoIterator<Item = &'a TenantEgressRule>,
) -> Vec<(&'a TenantEgressRule, Result<Target, InvalidField>)> {
    let mut rules = Vec::from_iter(rules);
    rules.sort_by_key(|rule| (&rule.metadata.creation_timestamp, &rule.metadata.name));
    let converted = Vec::from_iter(rules.iter().map(|&rule| v1alpha1::TenantEgressRule::from(rule.clone())));
    let admitted = v1alpha1::egress::admit(&converted);
    rules.into_iter().zip(admitted).map(|(rule, (_, compiled))| (rule, old_target(compiled))).collect()
}

/// The allowlist that one tenant's rules make, or `None` if it has no rules.
pub fn allowlist<'a>(rules: impl IntoIterator<Item = &'a TenantEgressRule>) -> Option<Allowlist> {
    allowlist_of(targets(rules))
}

/// [`allowlist`] for a caller that has looked at the [`targets`].
pub fn allowlist_of(targets: Vec<(&TenantEgressRule, Result<Target, InvalidField>)>) -> Option<Allowlist> {
    let restricted = !targets.is_empty();
    let rules =
        targets.into_iter().filter_map(|(rule, target)| Some(Rule { name: rule.name_any(), target: target.ok()? }));
    restricted.then(|| Allowlist { rules: rules.collect() })
}

#[cfg(test)]
mod tests {
    use postern_policy::rules;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_rule_opens_what_its_successor_does() {
        let spec = json!({"cidr": "192.0.2.0/24", "hosts": ["*.example"], "ports": [{"port": 80, "protocol": "UDP"}]});
        let old = [("b", spec.clone()), ("a", json!({"cidr": "bad"}))]
            .map(|(name, spec)| TenantEgressRule::new(name, from_value(spec).unwrap()));
        let new = from_value::<v1alpha1::TenantEgressRuleSpec>(spec).unwrap().compile("b").unwrap();
        assert_eq!(rules::Allowlist::from(&allowlist(&old).unwrap()).rules, [new.unwrap()]);
        assert_eq!(allowlist([]), None);
    }
}
