//! `TenantEgressRule`.

use kube::{CustomResource, ResourceExt};
use postern_policy::egress::{Allowlist, AllowlistRule};
use postern_policy::{Cidr, Target};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::fields::{CidrText, HostText, InvalidField, Port, convert_all, port_list};
use crate::status::Status;

/// Destinations that the tenant may reach: the union of `cidr`, `cidrs` and `hosts`, on `ports`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "TenantEgressRule", namespaced, status = "Status")]
#[kube(shortname = "ter", shortname = "egress", category = "postern", derive = "PartialEq")]
#[kube(doc = "Lets a tenant reach some destinations. A tenant with any rule reaches only what its rules list.")]
#[kube(printcolumn(name = "CIDR", type_ = "string", json_path = ".spec.cidr"))]
#[kube(printcolumn(name = "CIDRs", type_ = "string", json_path = ".spec.cidrs", priority = "1"))]
#[kube(printcolumn(name = "Hosts", type_ = "string", json_path = ".spec.hosts", priority = "1"))]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.cidr) || (has(self.cidrs) && size(self.cidrs) > 0) || (has(self.hosts) && size(self.hosts) > 0)",
    "message": "give at least one of cidr, cidrs and hosts",
}]))]
pub struct TenantEgressRuleSpec {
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
    /// Omitted: all traffic, ICMP too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub ports: Vec<Port>,
    /// A note for people. It never leaves this object.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub description: Option<String>,
}

impl TenantEgressRuleSpec {
    pub fn target(&self) -> Result<Target, InvalidField> {
        let mut cidrs: Vec<Cidr> = convert_all("spec.cidrs", &self.cidrs, CidrText::parse)?;
        if let Some(cidr) = &self.cidr {
            cidrs.push(cidr.parse().map_err(|cause| InvalidField::new("spec.cidr", cause))?);
        }
        let target = Target {
            cidrs: cidrs.into(),
            hosts: convert_all("spec.hosts", &self.hosts, HostText::parse)?,
            ports: port_list("spec.ports", &self.ports)?,
        };
        if target.is_any_address() {
            return Err(InvalidField::new("spec", "give at least one of cidr, cidrs and hosts"));
        }
        Ok(target)
    }
}

/// The most rules, and the most CIDRs and hosts in all of them, that one tenant can have in force.
pub const MAX_RULES: usize = 1000;
pub const MAX_DESTINATIONS: usize = 50_000;
/// The name of [`MAX_RULES`] in release 0.2.0.
pub const MOST_RULES: usize = MAX_RULES;
/// The name of [`MAX_DESTINATIONS`] in release 0.2.0.
pub const MOST_DESTINATIONS: usize = MAX_DESTINATIONS;

/// What each of one tenant's rules opens, oldest first. Past a limit it is the youngest that open nothing.
pub fn targets<'a>(
    rules: impl IntoIterator<Item = &'a TenantEgressRule>,
) -> Vec<(&'a TenantEgressRule, Result<Target, InvalidField>)> {
    let mut rules = Vec::from_iter(rules);
    rules.sort_by_key(|rule| (&rule.metadata.creation_timestamp, &rule.metadata.name));
    let (mut rules_left, mut destinations_left) = (MAX_RULES, MAX_DESTINATIONS);
    let mut admit = |spec: &TenantEgressRuleSpec| {
        let too_many = |what: String| InvalidField::new("spec", format_args!("a tenant can have at most {what}"));
        let rules = rules_left.checked_sub(1).ok_or_else(|| too_many(format!("{MAX_RULES} rules")))?;
        let destinations = (destinations_left
            .checked_sub(spec.cidr.iter().len() + spec.cidrs.len() + spec.hosts.len()))
        .ok_or_else(|| too_many(format!("{MAX_DESTINATIONS} CIDRs and hosts in all its rules")))?;
        spec.target().inspect(|_| (rules_left, destinations_left) = (rules, destinations))
    };
    rules.into_iter().map(|rule| (rule, admit(&rule.spec))).collect()
}

/// The allowlist that one tenant's rules make, or `None` if it has no rules. A rule that cannot be compiled still
/// restricts, and opens nothing.
pub fn allowlist<'a>(rules: impl IntoIterator<Item = &'a TenantEgressRule>) -> Option<Allowlist> {
    allowlist_of(targets(rules))
}

/// [`allowlist`] for a caller that has looked at the [`targets`].
pub fn allowlist_of(targets: Vec<(&TenantEgressRule, Result<Target, InvalidField>)>) -> Option<Allowlist> {
    let restricted = !targets.is_empty();
    let rules = targets
        .into_iter()
        .filter_map(|(rule, target)| Some(AllowlistRule { name: rule.name_any(), target: target.ok()? }));
    restricted.then(|| Allowlist { rules: rules.collect() })
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_rule_that_cannot_be_compiled_names_its_field_restricts_and_opens_nothing() {
        for (spec, field) in [
            (json!({"cidrs": ["192.0.2.0/24", "10.0.0/8"]}), "spec.cidrs[1]"),
            (json!({"hosts": ["https://example.com"]}), "spec.hosts[0]"),
            (json!({"cidr": "::/0", "ports": [{"port": 9, "endPort": 8}]}), "spec.ports[0]"),
            (json!({"ports": [{"port": 443}]}), "spec"),
        ] {
            let rule = TenantEgressRule::new("bad", from_value(spec).unwrap());
            assert_eq!(rule.spec.target().unwrap_err().field, field);
            assert_eq!(allowlist([&rule]), Some(Allowlist::default()));
        }
        assert_eq!(allowlist([]), None);
    }

    #[test]
    fn past_a_tenants_limits_only_the_rules_that_do_not_fit_open_nothing() {
        let rule = |name: usize, cidrs: usize| {
            TenantEgressRule::new(&format!("{name:04}"), from_value(json!({"cidrs": vec!["::1"; cidrs]})).unwrap())
        };
        let refusals = |rules: &[TenantEgressRule]| {
            Vec::from_iter(
                targets(rules).into_iter().filter_map(|(rule, target)| Some((rule.name_any(), target.err()?.cause))),
            )
        };
        let large = [rule(0, 25_000), rule(1, 24_999), rule(2, 2), rule(3, 1)];
        assert_eq!(
            refusals(&large),
            [("0002".into(), "a tenant can have at most 50000 CIDRs and hosts in all its rules".into())]
        );
        let many = Vec::from_iter((0..=MAX_RULES).map(|name| rule(name, 1)));
        assert_eq!(refusals(&many), [("1000".into(), "a tenant can have at most 1000 rules".into())]);
    }
}
