//! From a stale subject to its update, once all that its Plan refers to has come.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use postern_crds::internal::Subject;
use postern_policy::rules::{Group, Groups};

use super::Daemon;
use crate::report::Failure;
use crate::rules::applied::{NodeState, PolicyState, Update};

/// The subjects that are not in force as they should be, each with the reason.
pub type Shortfalls = BTreeMap<Subject, Failure>;

impl Daemon<'_> {
    /// `None` if there is nothing to apply for the subject, or not yet.
    pub(super) fn update_for(
        &mut self,
        subject: &Subject,
        node: Option<&Arc<NodeState>>,
        shortfalls: &mut Shortfalls,
        now: Instant,
    ) -> Option<Update> {
        let (update, lacks_own_roster, missing) = match subject {
            Subject::Cluster => return node.cloned().map(Update::Node),
            Subject::Feature(_) => return None,
            Subject::Bridge(key) => {
                let bridge = self.desired.bridges.get(key).filter(|_| !self.host.pods().is_bypassed());
                return Some(Update::Bridge(key.clone(), bridge.cloned()));
            }
            Subject::Policy(key) => {
                let mut state = self.desired.policy(key);
                // Without the namespaces' labels nobody can tell whom it applies to, so its last version stands.
                if state.as_ref().is_some_and(|it| it.policy.namespace_selector.is_some())
                    && !self.desired.knows_namespaces()
                {
                    if !self.may_wait(subject, now) {
                        shortfalls.insert(subject.clone(), Failure::Missing("the list of namespaces".into()));
                    }
                    return None;
                }
                let missing = state.as_ref().and_then(|state| self.missing_for_policy(key, state));
                // A Deny without its members would let pass what the last version denied too, so that one stands.
                if let Some(lacking) = state.as_ref().filter(|it| it.policy.denies_unknown_groups(&it.groups)) {
                    if self.firewall.has_adopted() {
                        if !self.may_wait(subject, now) {
                            shortfalls.extend(missing.map(|what| (subject.clone(), Failure::Missing(what))));
                        }
                        return None;
                    }
                    let closed = PolicyState::new(lacking.policy.clone().closed_where_unknown(&lacking.groups));
                    state = Some(Arc::new(closed.with_groups(lacking.groups.clone())));
                }
                (Update::Policy(key.clone(), state), false, missing)
            }
            Subject::Tenant(name) => {
                let local = self.host.pods().addresses();
                let tenant = self.desired.tenant(name, local, node?);
                let with_rules = tenant.as_ref().filter(|it| it.has_rules_here(local.bypassing(name).is_some()));
                let missing = with_rules.and_then(|it| missing_group(it.named_groups(), &it.groups));
                let lacks_own_roster = with_rules.is_some() && !self.desired.has_roster(name);
                (Update::Tenant(name.clone(), tenant.map(Arc::new)), lacks_own_roster, missing)
            }
        };
        if (lacks_own_roster || missing.is_some()) && self.may_wait(subject, now) {
            return None;
        }
        self.roster_waits.release(subject);
        shortfalls.extend(missing.map(|what| (subject.clone(), Failure::Missing(what))));
        Some(update)
    }

    /// Begins or continues the subject's wait, unless it must not wait or has waited long enough.
    fn may_wait(&mut self, subject: &Subject, now: Instant) -> bool {
        // A UID that another tenant is just losing must not be left unrestricted meanwhile.
        let has_rival = matches!(subject, Subject::Tenant(name) if self.desired.has_rival(name));
        if !self.firewall.has_adopted() || has_rival || self.retries.has(subject) {
            self.roster_waits.release(subject);
            return false;
        }
        self.roster_waits.hold(subject, now)
    }

    fn missing_for_policy(&self, key: &str, state: &PolicyState) -> Option<String> {
        let (policy, applied) = (&state.policy, self.firewall.applied());
        let missing = missing_group(policy.groups(), &state.groups);
        // A namespace that comes later gets its Roster in a moment, and must not take the policy's Ready away.
        let is_in_force = applied.policies.get(key).is_some_and(|it| it.policy == *policy)
            && !self.retries.has(&Subject::Policy(key.to_owned()));
        if missing.is_some() || !state.lists.has_within_tenant || is_in_force {
            return missing;
        }
        let local = self.host.pods().addresses();
        let mut here = applied
            .tenants
            .iter()
            .filter(|(name, it)| it.identities().next().is_some() || local.bypassing(name).is_some());
        let (name, _) = here.find(|(name, tenant)| {
            !self.desired.has_roster(name)
                && !self.desired.is_exempt(name)
                && policy.applies_within(name, self.desired.namespace_labels(name).as_ref(), &tenant.scopes, tenant.uid)
        })?;
        Some(format!("the Roster {name}"))
    }
}

fn missing_group<'a>(mut named: impl Iterator<Item = &'a Group>, known: &Groups) -> Option<String> {
    named.find(|group| !known.contains_key(group)).map(|group| format!("the Roster of {group}"))
}
