//! One policy, with the lists in it that tenants fill.

use std::collections::BTreeMap;

use postern_crds::internal::digest;
use postern_policy::rules::{Groups, Policy, PolicyRule, Selector};
use postern_policy::{Caller, Transport};

use super::HostLists;

/// A short name for a list, the same wherever the list occurs.
pub fn list_id<T: ToString>(list: &[T]) -> String {
    digest(list.iter().map(|item| item.to_string() + "\n").collect::<String>())
}

/// Some of the tenants' callers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Audience {
    /// Empty: all.
    principals: Vec<String>,
    /// Pods and VPN peers are both known by address and share chains, so a rule for only one of them says so here.
    without: Option<Transport>,
    /// For the callers that a policy applies to. Only those are ever asked about, so it merely tells one set from another.
    namespaces: Option<Selector>,
}

impl Audience {
    /// Those whom the policy applies to.
    pub fn of_policy(policy: &Policy) -> Self {
        Self { principals: policy.applies_to.clone(), without: None, namespaces: policy.namespace_selector.clone() }
    }

    /// Those who come over one of `transports` and whom the rule concerns. `None` if that is nobody: no caller that
    /// the kernel sees dials a server name.
    pub fn of_rule(rule: &PolicyRule, transports: &[Transport]) -> Option<Self> {
        let (within, without): (Vec<Transport>, Vec<Transport>) =
            transports.iter().partition(|&&it| rule.has_transport(it));
        let possible = !within.is_empty() && rule.transport_hosts.is_empty();
        possible.then(|| Self {
            principals: rule.principals.clone(),
            without: without.first().copied(),
            namespaces: None,
        })
    }

    pub fn is_everyone(&self) -> bool {
        *self == Self::default()
    }

    pub fn includes(&self, caller: &Caller) -> bool {
        self.without != Some(caller.transport) && caller.is_among(&self.principals)
    }

    pub fn id(&self) -> String {
        let without = self.without.map(|transport| format!("_no_{transport:?}"));
        let namespaces = self.namespaces.as_ref().map(|selector| format!("_in_{}", list_id(&[selector])));
        list_id(&self.principals) + &without.unwrap_or_default() + &namespaces.unwrap_or_default()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PolicyLists {
    /// The id of those whom it applies to.
    pub subjects: String,
    /// By their ids.
    pub audiences: BTreeMap<String, Audience>,
    pub hosts: HostLists,
    pub has_within_tenant: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PolicyState {
    pub policy: Policy,
    pub lists: PolicyLists,
    /// The members of what it names.
    pub groups: Groups,
}

impl PolicyState {
    pub const BY_ADDRESS: &[Transport] = &[Transport::Pod, Transport::WireGuard];
    pub const BY_UID: &[Transport] = &[Transport::Host];

    pub fn new(policy: Policy) -> Self {
        let (subjects, has_within_tenant) = (Audience::of_policy(&policy), policy.has_within_tenant());
        let mut lists = PolicyLists { subjects: subjects.id(), has_within_tenant, ..PolicyLists::default() };
        lists.audiences.insert(subjects.id(), subjects);
        for rule in &policy.rules {
            for audience in [Self::BY_ADDRESS, Self::BY_UID].into_iter().filter_map(|it| Audience::of_rule(rule, it)) {
                if !audience.is_everyone() {
                    lists.audiences.insert(audience.id(), audience);
                }
            }
        }
        let concerns = |rule: &PolicyRule, transports: &[Transport]| Audience::of_rule(rule, transports).is_some();
        let in_the_kernel = |rule: &&PolicyRule| concerns(rule, Self::BY_ADDRESS) || concerns(rule, Self::BY_UID);
        lists.hosts = HostLists::new(policy.rules.iter().filter(in_the_kernel));
        Self { policy, lists, groups: Groups::new() }
    }

    pub fn with_groups(self, groups: Groups) -> Self {
        Self { groups, ..self }
    }
}
