//! Users' objects, and what they come to on the lab's node.

use std::collections::BTreeMap;
use std::sync::Arc;

use postern_crds::v1alpha1::ForwardingPolicy;
use postern_crds::{Tenant, TenantEgressRule};
use postern_node::rules::applied::{PolicyState, TenantState, Update};
use serde_json::{Value, from_value, json};

use crate::lab::{local_pods, node_state};

/// Each with its UID and its scope.
pub const TENANTS: [(&str, u32, &str); 3] =
    [("acme", 5000, "tier:gold"), ("beta", 5001, "tier:free"), ("solo", 65533, "tier:gold")];

#[derive(Clone, Debug, Default)]
pub struct Scenario {
    /// Specs, by namespace and name.
    pub rules: BTreeMap<(&'static str, String), Value>,
    pub policies: BTreeMap<String, Value>,
}

impl Scenario {
    pub fn with_rule(mut self, tenant: &'static str, spec: Value) -> Self {
        self.rules.insert((tenant, format!("rule-{}", self.rules.len())), spec);
        self
    }

    pub fn with_policy(mut self, spec: Value) -> Self {
        self.policies.insert(format!("policy-{}", self.policies.len()), spec);
        self
    }

    pub fn rules_of(&self, tenant: &str) -> Vec<TenantEgressRule> {
        let own = self.rules.iter().filter(|((namespace, _), _)| *namespace == tenant);
        own.map(|((_, name), spec)| {
            let mut rule = TenantEgressRule::new(name, from_value(spec.clone()).unwrap());
            rule.metadata.namespace = Some(tenant.into());
            rule
        })
        .collect()
    }

    pub fn policy(&self, name: &str) -> Option<ForwardingPolicy> {
        self.policies.get(name).map(|spec| ForwardingPolicy::new(name, from_value(spec.clone()).unwrap()))
    }

    /// All objects, as one manifest.
    pub fn manifest(&self) -> String {
        let tenants = TENANTS.map(|(name, uid, scope)| {
            json!(Tenant::new(name, from_value(json!({"uid": uid, "scopes": [scope]})).unwrap()))
        });
        let rules = TENANTS.iter().flat_map(|tenant| self.rules_of(tenant.0)).map(|rule| json!(rule));
        let policies = self.policies.keys().map(|name| json!(self.policy(name)));
        tenants.into_iter().chain(rules).chain(policies).map(|object| format!("---\n{object}\n")).collect()
    }

    pub fn tenant_state(&self, name: &str) -> TenantState {
        let known = TENANTS.iter().find(|tenant| tenant.0 == name);
        let pods = local_pods(name);
        TenantState {
            uid: known.map(|tenant| tenant.1),
            scopes: Vec::from_iter(known.map(|tenant| tenant.2.to_owned())),
            egress: postern_crds::allowlist(&self.rules_of(name)).map(Arc::new),
            members: pods.iter().map(|pod| pod.address).collect(),
            pods,
            ..TenantState::default()
        }
    }

    pub fn tenant_update(&self, name: &str) -> Update {
        Update::Tenant(name.into(), Some(Arc::new(self.tenant_state(name))))
    }

    pub fn policy_update(&self, name: &str) -> Update {
        Update::Policy(
            name.into(),
            self.policy(name).map(|policy| Arc::new(PolicyState::new(policy.policy().unwrap()))),
        )
    }

    pub fn all_updates(&self) -> Vec<Update> {
        let tenants = TENANTS.iter().map(|tenant| tenant.0).chain(["kube-system"]).map(|name| self.tenant_update(name));
        let policies = self.policies.keys().map(|name| self.policy_update(name));
        [Update::Node(Arc::new(node_state()))].into_iter().chain(tenants).chain(policies).collect()
    }
}
