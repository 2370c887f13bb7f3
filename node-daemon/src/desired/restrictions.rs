//! Whom the Plans restrict, and what the daemon must know of a pod before it can apply them.

use std::collections::BTreeMap;

use postern_crds::internal::Subject;
use postern_policy::Caller;
use postern_policy::rules::{Labels, Mode, Policy};

use super::DesiredState;

impl DesiredState {
    /// The Plans that restrict a pod: its tenant's allowlist, and the enforced policies that apply to it. A selector is
    /// taken to pick a namespace that is not known yet.
    pub fn restrictions(&self, namespace: &str, service_account: &str) -> impl Iterator<Item = Subject> {
        let mut subjects = Vec::new();
        if !self.is_exempt(namespace) {
            let tenant = self.tenants.get(namespace);
            if tenant.is_some_and(|tenant| tenant.egress.is_some()) {
                subjects.push(Subject::Tenant(namespace.to_owned()));
            }
            let caller = Caller::pod(namespace, tenant.map_or(&[], |tenant| tenant.scopes()), service_account);
            let applies = |policy: &Policy| match self.namespaces.named(namespace) {
                Some(labels) => policy.applies(&caller, Some(labels)),
                None => caller.is_among(&policy.applies_to),
            };
            let enforced =
                self.policies.iter().filter(|(_, it)| it.policy.mode == Mode::Enforce && applies(&it.policy));
            subjects.extend(enforced.map(|(key, _)| Subject::Policy(key.clone())));
        }
        subjects.into_iter()
    }

    pub fn restricts(&self, namespace: &str, service_account: &str) -> bool {
        self.restrictions(namespace, service_account).next().is_some()
    }

    pub fn audits(&self, namespace: &str) -> bool {
        self.tenants.get(namespace).is_some_and(|tenant| tenant.audit.is_some())
    }

    /// Whether [`Self::restrictions`] misses none. A tenant whose Plan cannot be read counts as restricted.
    pub fn knows_all_restrictions(&self) -> bool {
        self.plans.newest().is_some() && !self.unreadable.keys().any(|subject| matches!(subject, Subject::Policy(_)))
    }

    pub fn any_restriction(&self) -> bool {
        self.policies.values().any(|state| state.policy.mode == Mode::Enforce)
            || self.tenants.values().any(|tenant| tenant.egress.is_some())
    }

    /// Whether anything depends on who sent a packet. An audit does, or a neighbour could plant flows in its record.
    pub fn needs_guard(&self) -> bool {
        self.any_restriction()
            || !self.bridges.is_empty()
            || self.tenants.values().any(|tenant| tenant.has_private_things() || tenant.audit.is_some())
    }

    /// Whether a policy tells this namespace's pods apart by their service accounts.
    pub fn names_service_accounts_of(&self, namespace: &str) -> bool {
        let prefix = format!("serviceaccount:{namespace}/");
        self.policies.values().any(|state| {
            let in_rules = state.policy.rules.iter().flat_map(|rule| &rule.principals);
            state.policy.applies_to.iter().chain(in_rules).any(|principal| principal.starts_with(&prefix))
        })
    }

    /// Whether an egress rule tells them apart by their labels.
    pub fn selects_pods_of(&self, namespace: &str) -> bool {
        self.tenants.get(namespace).is_some_and(|tenant| tenant.selects_pods())
    }

    /// Whether a policy has a `namespaceSelector`.
    pub fn selects_namespaces(&self) -> bool {
        self.policies.values().any(|state| state.policy.namespace_selector.is_some())
    }

    pub fn knows_namespaces(&self) -> bool {
        self.namespaces.is_synced()
    }

    /// Whether a namespace is so new that its labels have yet to come, and a policy may select it.
    pub fn awaits_namespace(&self, name: &str) -> bool {
        let is_unknown = self.knows_namespaces() && self.namespaces.named(name).is_none();
        let may_select = |policy: &Policy| policy.mode == Mode::Enforce && policy.namespace_selector.is_some();
        is_unknown && !self.is_exempt(name) && self.policies.values().any(|state| may_select(&state.policy))
    }

    /// `None` while namespaces are not watched. A Tenant without a namespace has only the label with its name.
    pub fn namespace_labels(&self, name: &str) -> Option<Labels> {
        match self.namespaces.named(name) {
            Some(labels) => Some(Labels::clone(labels)),
            None => self.knows_namespaces().then(|| Labels::of_namespace(name, BTreeMap::new())),
        }
    }
}
