//! The cluster's grants, bridges and policies, indexed for decisions.

mod feed;
mod groups;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use postern_policy::federation::{Bridges, Grant};
use postern_policy::rules::{Groups, Policy};

pub use self::feed::Feed;

/// A handle on the indexes that one [`Feed`] keeps.
#[derive(Clone, Debug, Default)]
pub struct Objects(Arc<RwLock<Indexes>>);

#[derive(Debug, Default)]
pub(crate) struct Indexes {
    /// By UID. One that cannot be compiled is absent.
    pub grants: HashMap<String, Arc<Grant>>,
    pub bridges: Bridges,
    pub policies: Policies,
    pub groups: Groups,
}

impl Objects {
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, Indexes> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Indexes> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Policies by the principals that they apply to, then by name.
#[derive(Debug, Default)]
pub(crate) struct Policies(HashMap<String, BTreeMap<String, Arc<Policy>>>);

/// Where the policies for every caller are filed. No principal is empty.
const EVERYONE: &str = "";

impl Policies {
    /// Those that apply to a caller with these principals, in the order of their names.
    pub fn of(&self, principals: &[String]) -> Vec<&Policy> {
        let shelves = principals.iter().map(String::as_str).chain([EVERYONE]).filter_map(|key| self.0.get(key));
        let by_name: BTreeMap<_, _> = shelves.flatten().collect();
        by_name.into_values().map(Arc::as_ref).collect()
    }

    fn insert(&mut self, policy: &Arc<Policy>) {
        for key in keys(policy) {
            self.0.entry(key.to_owned()).or_default().insert(policy.name.clone(), Arc::clone(policy));
        }
    }

    fn remove(&mut self, policy: &Policy) {
        for key in keys(policy) {
            let Some(shelf) = self.0.get_mut(key) else { continue };
            shelf.remove(&policy.name);
            if shelf.is_empty() {
                self.0.remove(key);
            }
        }
    }
}

fn keys(policy: &Policy) -> impl Iterator<Item = &str> {
    policy.applies_to.iter().map(String::as_str).chain(policy.applies_to.is_empty().then_some(EVERYONE))
}
