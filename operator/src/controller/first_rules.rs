//! Puts an audited tenant's first enforced rules in force together.
//!
//! `kubectl apply` and GitOps controllers write one object after another. The first rule alone would restrict the tenant,
//! and cut the connections that only the second allows. So the tenant stays audited until its rules have stopped changing.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use postern_compiler::{Caches, Revision};

const QUIET_PERIOD: SignedDuration = SignedDuration::from_secs(2);
/// Rules that keep changing must not keep the tenant open.
const MAX_WAIT: SignedDuration = SignedDuration::from_secs(30);

struct Wait {
    began: Timestamp,
    changed: Timestamp,
    rules: Vec<Revision>,
}

/// The tenants whose Plans audit them and do not restrict them, each with its wait once that has begun.
#[derive(Default)]
pub struct FirstRules(BTreeMap<String, Option<Wait>>);

impl FirstRules {
    pub fn set_only_audited(&mut self, namespace: &str, is_only_audited: bool) {
        if is_only_audited {
            self.0.entry(namespace.to_owned()).or_default();
        } else {
            self.0.remove(namespace);
        }
    }

    /// When to ask again, if the tenant's enforced rules are to wait.
    pub fn postponed_until(&mut self, namespace: &str, caches: &Caches, now: Timestamp) -> Option<Timestamp> {
        let enforced = caches.rules.in_namespace(namespace).filter(|(_, rule)| rule.object.spec.is_enforced());
        self.wait(namespace, || enforced.map(|(_, rule)| rule.header.revision.clone()).collect(), now)
    }

    fn wait(&mut self, namespace: &str, rules: impl FnOnce() -> Vec<Revision>, now: Timestamp) -> Option<Timestamp> {
        let (state, rules) = (self.0.get_mut(namespace)?, rules());
        if rules.is_empty() {
            *state = None;
            return None;
        }
        let wait = state.get_or_insert(Wait { began: now, changed: now, rules: Vec::new() });
        if wait.rules != rules {
            (wait.rules, wait.changed) = (rules, now);
        }
        let end = (wait.changed + QUIET_PERIOD).min(wait.began + MAX_WAIT);
        // A clock that was set back ends the wait too.
        (wait.began <= now && now < end).then_some(end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_audited_tenants_rules_wait_and_never_for_longer_than_the_limit() {
        let at = |second: i64| Timestamp::from_second(second).unwrap();
        let rules = |generation: i64| move || vec![Revision { uid: "a".into(), generation, retry: None }];
        let mut first = FirstRules::default();
        assert_eq!(first.wait("acme", rules(1), at(0)), None);

        first.set_only_audited("acme", true);
        assert_eq!(first.wait("acme", rules(1), at(0)), Some(at(2)));
        assert_eq!(first.wait("acme", rules(2), at(1)), Some(at(3)));
        assert_eq!(first.wait("acme", rules(2), at(3)), None);
        assert_eq!(first.wait("acme", rules(3), at(29)), Some(at(30)));
        assert_eq!(first.wait("acme", rules(4), at(30)), None);
    }
}
