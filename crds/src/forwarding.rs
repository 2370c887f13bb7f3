//! `ForwardingPolicy` with the fields that it had in release 0.2.0, for code that was written then.
//!
//! These structs never change, and reading an object into them drops its newer fields. Their successors are in
//! [`v1alpha1`], which describes each field.

use kube::CustomResource;
use postern_policy::forwarding::Policy;
use postern_policy::rules;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::fields::{CidrText, HostText, InvalidField, Port, Principal};
use crate::status::Status;
use crate::v1alpha1;
pub use crate::v1alpha1::{Action, ExistingConnections, Mode, ShadowedRule, Transport};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "postern.dev", version = "v1alpha1", kind = "ForwardingPolicy", status = "ForwardingPolicyStatus")]
#[kube(shortname = "fwp", category = "postern", derive = "PartialEq")]
#[kube(printcolumn(name = "Default", type_ = "string", json_path = ".spec.default"))]
#[kube(printcolumn(name = "Mode", type_ = "string", json_path = ".spec.mode"))]
#[serde(rename_all = "camelCase")]
pub struct ForwardingPolicySpec {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub applies_to: Vec<Principal>,
    pub default: Action,
    #[serde(default)]
    pub mode: Mode,
    #[serde(default)]
    pub existing_connections: ExistingConnections,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rule {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub name: Option<String>,
    pub action: Action,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<Target>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub principals: Vec<Principal>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub transports: Vec<Transport>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub transport_hosts: Vec<HostText>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Target {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub cidrs: Vec<CidrText>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub hosts: Vec<HostText>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 128))]
    pub ports: Vec<Port>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ForwardingPolicyStatus {
    #[serde(flatten)]
    pub common: Status,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shadowed_rules: Vec<ShadowedRule>,
}

impl ForwardingPolicy {
    /// See [`v1alpha1::ForwardingPolicy::policy`].
    pub fn policy(&self) -> Result<Policy, InvalidField> {
        let new = v1alpha1::ForwardingPolicy::from(self.clone()).policy()?;
        // It has no newer field, so both have the same JSON.
        serde_json::from_value(serde_json::json!(new)).map_err(|error| InvalidField::new("spec", error))
    }

    /// See [`v1alpha1::ForwardingPolicy::closed`].
    pub fn closed(&self) -> Policy {
        let rules::Policy { name, applies_to, default, mode, existing_connections, .. } =
            v1alpha1::ForwardingPolicy::from(self.clone()).closed();
        Policy { name, applies_to, default, mode, existing_connections, rules: Vec::new() }
    }
}

impl From<ForwardingPolicy> for v1alpha1::ForwardingPolicy {
    fn from(ForwardingPolicy { metadata, spec, status }: ForwardingPolicy) -> Self {
        Self { metadata, spec: spec.into(), status: status.map(Into::into) }
    }
}

impl From<ForwardingPolicySpec> for v1alpha1::ForwardingPolicySpec {
    fn from(
        ForwardingPolicySpec { applies_to, default, mode, existing_connections, rules }: ForwardingPolicySpec,
    ) -> Self {
        let rules = rules.into_iter().map(Into::into).collect();
        Self { applies_to, mode, existing_connections, rules, ..Self::new(default) }
    }
}

impl From<Rule> for v1alpha1::ForwardingRule {
    fn from(Rule { name, action, target, principals, transports, transport_hosts }: Rule) -> Self {
        Self { name, action, target: target.map(Into::into), principals, transports, transport_hosts }
    }
}

impl From<Target> for v1alpha1::Target {
    fn from(Target { cidrs, hosts, ports }: Target) -> Self {
        Self { cidrs, hosts, ports: ports.into_iter().map(Into::into).collect(), ..Self::default() }
    }
}

impl From<ForwardingPolicyStatus> for v1alpha1::ForwardingPolicyStatus {
    fn from(ForwardingPolicyStatus { common, shadowed_rules }: ForwardingPolicyStatus) -> Self {
        Self { common, shadowed_rules, ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn a_policy_becomes_its_successor_with_every_field() {
        let object = json!({
            "apiVersion": "postern.dev/v1alpha1", "kind": "ForwardingPolicy", "metadata": {"name": "guardrails"},
            "spec": {
                "appliesTo": ["tenant:acme"], "default": "Allow", "mode": "Audit", "existingConnections": "Cut",
                "rules": [{
                    "name": "no-smtp", "action": "Deny", "principals": ["tier:gold"], "transports": ["Tls"],
                    "transportHosts": ["edge.example"],
                    "target": {"cidrs": ["192.0.2.0/24"], "hosts": ["*.example"], "ports": [{"port": 25}]},
                }],
            },
            "status": {"observedGeneration": 3, "shadowedRules": [{"name": "late", "coveredBy": ["early"]}]},
        });
        let old: ForwardingPolicy = from_value(object.clone()).unwrap();
        let new: v1alpha1::ForwardingPolicy = from_value(object).unwrap();
        assert_eq!(rules::Policy::from(&old.policy().unwrap()), new.policy().unwrap());
        assert_eq!(v1alpha1::ForwardingPolicy::from(old), new);
    }
}
