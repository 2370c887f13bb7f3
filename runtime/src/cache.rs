//! The objects of one kind, as a watch has shown them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use kube::{Resource, ResourceExt};

/// What a watch saw. The first change is always a `Replace`.
#[derive(Debug)]
pub enum Change<T> {
    /// All objects that exist.
    Replace(Vec<(Key, T)>),
    Upsert(Key, T),
    /// With the object as it was last, at the version of its deletion.
    Remove(Key, T),
}

/// Stands for a `resourceVersion` that is no integer. No object has it, and nothing follows from comparing it.
pub const UNKNOWN_VERSION: i64 = 0;

/// An object's `resourceVersion`, or [`UNKNOWN_VERSION`]. Those of one kind are comparable integers.
pub fn version(object: &impl Resource) -> i64 {
    let Some(text) = &object.meta().resource_version else { return UNKNOWN_VERSION };
    text.parse().unwrap_or_else(|error| {
        tracing::error!(version = text, %error, "Postern needs an API server whose resourceVersions are integers");
        UNKNOWN_VERSION
    })
}

/// An object's name. The namespace is empty for a cluster-scoped one. Keys sort by namespace, then by name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self { namespace: namespace.to_owned(), name: name.to_owned() }
    }

    pub fn global(name: &str) -> Self {
        Self::new("", name)
    }

    /// The reverse of `to_string`.
    pub fn parse(text: &str) -> Self {
        text.split_once('/').map_or_else(|| Self::global(text), |(namespace, name)| Self::new(namespace, name))
    }

    pub fn of(object: &impl Resource) -> Self {
        Self { namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.namespace.is_empty() { f.write_str(&self.name) } else { write!(f, "{}/{}", self.namespace, self.name) }
    }
}

/// One object before and after a change. `None`: it does not exist.
#[derive(Debug)]
pub struct Transition<T> {
    pub key: Key,
    pub old: Option<Arc<T>>,
    pub new: Option<Arc<T>>,
}

impl<T> Transition<T> {
    /// The old and the new state, as far as they exist.
    pub fn states(&self) -> impl Iterator<Item = &T> {
        self.old.iter().chain(&self.new).map(Arc::as_ref)
    }
}

#[derive(Debug)]
pub struct Cache<T> {
    objects: BTreeMap<Key, Arc<T>>,
    synced: bool,
}

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self { objects: BTreeMap::new(), synced: false }
    }
}

impl<T: PartialEq> Cache<T> {
    /// Takes a change in, and returns the objects that it left different.
    pub fn apply(&mut self, change: Change<T>) -> Vec<Transition<T>> {
        let updates: Vec<(Key, Option<T>)> = match change {
            Change::Upsert(key, value) => vec![(key, Some(value))],
            Change::Remove(key, _) => vec![(key, None)],
            Change::Replace(all) => {
                self.synced = true;
                let mut updates: BTreeMap<Key, Option<T>> =
                    self.objects.keys().map(|key| (key.clone(), None)).collect();
                updates.extend(all.into_iter().map(|(key, value)| (key, Some(value))));
                updates.into_iter().collect()
            }
        };
        let transitions = updates.into_iter().filter_map(|(key, value)| {
            if self.objects.get(&key).map(Arc::as_ref) == value.as_ref() {
                return None;
            }
            let new = value.map(Arc::new);
            let old = match &new {
                Some(new) => self.objects.insert(key.clone(), Arc::clone(new)),
                None => self.objects.remove(&key),
            };
            Some(Transition { key, old, new })
        });
        transitions.collect()
    }
}

impl<T> Cache<T> {
    /// Whether a whole list has arrived. Until then an absent object may well exist.
    pub fn is_synced(&self) -> bool {
        self.synced
    }

    pub fn get(&self, key: &Key) -> Option<&Arc<T>> {
        self.objects.get(key)
    }

    /// A cluster-scoped object.
    pub fn named(&self, name: &str) -> Option<&Arc<T>> {
        self.get(&Key::global(name))
    }

    /// In the order of their keys.
    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Arc<T>)> {
        self.objects.iter()
    }

    pub fn in_namespace<'a>(&'a self, namespace: &str) -> impl Iterator<Item = (&'a Key, &'a Arc<T>)> + use<'a, T> {
        // No name of a namespace sorts between a name and that name with a NUL added.
        self.objects.range(Key::new(namespace, "")..Key::new(&format!("{namespace}\0"), ""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_list_reports_only_what_changed_while_the_watch_was_away() {
        let list =
            |items: &[(&str, u8)]| Change::Replace(items.iter().map(|&(name, n)| (Key::new(name, "x"), n)).collect());
        let mut cache = Cache::default();
        assert!(!cache.is_synced());
        cache.apply(list(&[("a", 1), ("a-b", 1), ("gone", 1)]));
        let changed = cache.apply(list(&[("a", 1), ("a-b", 2), ("new", 1)]));
        let changed: Vec<_> = changed.iter().map(|t| (t.key.namespace.as_str(), t.new.as_deref().copied())).collect();
        assert_eq!(changed, [("a-b", Some(2)), ("gone", None), ("new", Some(1))]);
        assert_eq!(cache.in_namespace("a").count(), 1);
    }
}
