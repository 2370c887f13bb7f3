//! A pod that has rules in its own network namespace, and the part of the node's state that it gets.

use std::collections::BTreeSet;
use std::sync::Arc;

use postern_policy::Cluster;
use postern_policy::rules::Mode;

use super::{AppliedState, LocalPod, NodeState, TenantState, Translation};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PodLinks {
    /// The names of those whose packets are judged in the pod.
    pub judged: BTreeSet<String>,
    /// The index of the one whose packets the node judges, if it sees them.
    pub to_node: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodState {
    /// Its Kubernetes namespace.
    pub tenant: String,
    pub name: String,
    pub addresses: Vec<LocalPod>,
    pub links: PodLinks,
    pub translation: Translation,
    /// Whether another network stack than the kernel's sends its packets, as in a virtual machine.
    pub has_own_stack: bool,
}

impl AppliedState {
    /// All that is to be in force in the pod, as if it were the only caller on a node. It shares what is large. `None` if
    /// no rule concerns the pod.
    pub fn for_pod(&self, pod: &PodState) -> Option<Self> {
        let name = &pod.tenant;
        let whole = self.tenants.get(name).filter(|_| !self.node.cluster.exempt_namespaces.contains(name))?;
        let tenant = TenantState {
            scopes: whole.scopes.clone(),
            namespace_labels: whole.namespace_labels.clone(),
            egress: whole.egress.clone(),
            audit: whole.audit.clone(),
            groups: whole.groups.clone(),
            members: Arc::clone(&whole.members),
            pods: pod.addresses.clone(),
            ..TenantState::default()
        };
        let (_, caller) = tenant.callers(name).next()?;
        let applying =
            self.policies.iter().filter(|(_, it)| it.policy.applies(&caller, tenant.namespace_labels.as_ref()));
        let mut own = Self { services: Arc::clone(&self.services), ..Self::default() };
        own.policies = applying.map(|(key, state)| (key.clone(), Arc::clone(state))).collect();
        if tenant.egress.is_none() && tenant.audit.is_none() && own.policies.is_empty() {
            return None;
        }

        let is_restricted = tenant.egress.is_some() || own.policies.values().any(|it| it.policy.mode == Mode::Enforce);
        let node = &self.node;
        own.node = Arc::new(NodeState {
            // No table in the pod judges private addresses, so they count as any others.
            cluster: Cluster { private: None, ..node.cluster.clone() },
            guarded: is_restricted && !pod.has_own_stack,
            channel: node.channel,
            max_answers_per_second: node.max_answers_per_second,
            names: node.names.clone(),
            service_addresses: node.service_addresses.clone(),
            pod: Some(pod.links.clone()),
            translation: pod.translation,
            ..NodeState::default()
        });
        own.put_tenant(name, Some(Arc::new(tenant)));
        Some(own)
    }
}
