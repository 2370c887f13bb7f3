//! One policy, with the lists in it that tenants fill.

use std::collections::BTreeMap;

use postern_crds::internal::digest;
use postern_policy::forwarding::{Policy, PolicyRule};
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
}

impl Audience {
    pub fn of_principals(principals: &[String]) -> Self {
        Self { principals: principals.to_vec(), without: None }
    }

    /// Those who come over one of `transports` and whom the rule concerns. `None` if that is nobody: no caller that
    /// the kernel sees dials a server name.
    pub fn of_rule(rule: &PolicyRule, transports: &[Transport]) -> Option<Self> {
        let (within, without): (Vec<Transport>, Vec<Transport>) =
            transports.iter().partition(|&&it| rule.has_transport(it));
        let possible = !within.is_empty() && rule.transport_hosts.is_empty();
        possible.then(|| Self { principals: rule.principals.clone(), without: without.first().copied() })
    }

    pub fn is_everyone(&self) -> bool {
        *self == Self::default()
    }

    pub fn includes(&self, caller: &Caller) -> bool {
        self.without != Some(caller.transport) && caller.is_among(&self.principals)
    }

    pub fn id(&self) -> String {
        list_id(&self.principals) + &self.without.map(|transport| format!("_no_{transport:?}")).unwrap_or_default()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PolicyLists {
    pub applies_to: Vec<String>,
    /// By their ids.
    pub audiences: BTreeMap<String, Audience>,
    pub hosts: HostLists,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PolicyState {
    pub policy: Policy,
    pub lists: PolicyLists,
}

impl PolicyState {
    pub const BY_ADDRESS: &[Transport] = &[Transport::Pod, Transport::WireGuard];
    pub const BY_UID: &[Transport] = &[Transport::Host];

    pub fn new(policy: Policy) -> Self {
        let mut lists = PolicyLists { applies_to: policy.applies_to.clone(), ..PolicyLists::default() };
        let subjects = Audience::of_principals(&policy.applies_to);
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
        Self { policy, lists }
    }
}
