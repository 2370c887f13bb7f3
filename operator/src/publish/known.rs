//! What is known of the stored Plans, or Rosters. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};

use postern_crds::internal::continuation_prefix;
use postern_runtime::Change;

use super::write::{Draft, Outcome, Stored, fingerprint};

/// Holds the newest that is known of each object, whether from the watch or from the answer to our own write. The watch
/// lags behind those answers, so what it shows counts only if its version is higher.
#[derive(Debug, Default)]
pub struct KnownObjects {
    synced: bool,
    stored: BTreeMap<String, Stored>,
    /// The versions that we deleted, until the watch says so too. It may yet deliver older ones.
    deleted: BTreeMap<String, i64>,
}

impl KnownObjects {
    pub fn is_synced(&self) -> bool {
        self.synced
    }

    /// Each object that has `label`, with its value.
    pub fn labelled<'a>(&'a self, label: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.stored.iter().filter_map(move |(name, stored)| Some((name.as_str(), stored.labels.get(label)?.as_str())))
    }

    /// The version of a document's head.
    pub fn version(&self, document: &str) -> Option<i64> {
        self.stored.get(document).map(|stored| stored.version)
    }

    /// The head of a document and all continuations that were ever written for it, each with its version.
    pub fn versions(&self, document: &str) -> BTreeMap<String, i64> {
        self.objects_of(document).map(|(name, stored)| (name.clone(), stored.version)).collect()
    }

    /// Whether exactly the draft's objects are stored, or with no draft none.
    pub fn matches(&self, document: &str, draft: Option<&Draft>) -> bool {
        let found: BTreeSet<(&String, &String)> =
            self.objects_of(document).map(|(name, it)| (name, &it.digest)).collect();
        let objects = draft.iter().flat_map(|draft| draft.objects(document));
        let expected: Vec<(String, String)> = objects.map(|(name, spec)| (name, fingerprint(&spec))).collect();
        found == expected.iter().map(|(name, digest)| (name, digest)).collect()
    }

    /// Takes in what the watch saw, and returns the documents that it changed.
    pub fn observe(&mut self, change: Change<Stored>) -> Vec<String> {
        let mut changed = Vec::new();
        match change {
            Change::Upsert(key, stored) => changed.extend(self.insert_if_newer(key.name, stored)),
            Change::Remove(key, last) => {
                self.deleted.retain(|name, version| *name != key.name || *version > last.version);
                if self.version(&key.name).is_some_and(|known| known <= last.version) {
                    changed.extend(self.stored.remove(&key.name).map(|stored| stored.document));
                }
            }
            Change::Replace(all) => {
                self.synced = true;
                self.deleted.clear();
                let listed: BTreeSet<&String> = all.iter().map(|(key, _)| &key.name).collect();
                let gone = self.stored.extract_if(.., |name, _| !listed.contains(name));
                changed.extend(gone.map(|(_, stored)| stored.document));
                // A list is believed even where its versions are lower: after a restore of etcd they all are.
                for (key, stored) in all {
                    if self.version(&key.name).is_some_and(|known| known > stored.version) {
                        self.stored.remove(&key.name);
                    }
                    changed.extend(self.insert_if_newer(key.name, stored));
                }
            }
        }
        changed
    }

    /// Takes in what our own write of a document has done. Returns its error, if it failed.
    pub fn record(&mut self, document: &str, outcome: Outcome) -> Option<kube::Error> {
        for (name, stored) in outcome.stored {
            if self.version(&name).is_none_or(|known| known <= stored.version) {
                self.stored.insert(name, stored);
            }
        }
        for (name, version) in outcome.deleted {
            if self.version(&name) == Some(version) {
                self.stored.remove(&name);
                self.deleted.insert(name, version);
            }
        }
        // A write that failed may have landed all the same, so what is stored must not pass for any draft.
        if outcome.error.is_some()
            && let Some(head) = self.stored.get_mut(document)
        {
            head.digest.clear();
        }
        outcome.error
    }

    fn objects_of<'a>(&'a self, document: &str) -> impl Iterator<Item = (&'a String, &'a Stored)> + use<'a> {
        let prefix = continuation_prefix(document);
        let continuations = self.stored.range(prefix.clone()..).take_while(move |(name, _)| name.starts_with(&prefix));
        self.stored.get_key_value(document).into_iter().chain(continuations)
    }

    /// Returns the object's document, if the object was news.
    fn insert_if_newer(&mut self, name: String, stored: Stored) -> Option<String> {
        let known = self.version(&name).max(self.deleted.get(&name).copied());
        if known.is_some_and(|known| known >= stored.version) {
            return None;
        }
        let document = stored.document.clone();
        self.stored.insert(name, stored);
        Some(document)
    }
}

#[cfg(test)]
mod tests {
    use postern_runtime::Key;

    use super::*;

    const PLAN: &str = "tenant.acme";

    /// The objects of a document with this text, as they are stored at `version`.
    fn objects(text: &str, version: i64) -> Vec<(String, Stored)> {
        let objects = Draft::new(&text).objects(PLAN).into_iter().map(|(name, spec)| {
            (name, Stored { document: PLAN.into(), version, digest: fingerprint(&spec), labels: BTreeMap::new() })
        });
        objects.collect()
    }

    fn upsert(text: &str, version: i64) -> Change<Stored> {
        Change::Upsert(Key::global(PLAN), objects(text, version).remove(0).1)
    }

    fn after_writing(text: &str, version: i64) -> KnownObjects {
        let mut known = KnownObjects::default();
        known.record(PLAN, Outcome { stored: objects(text, version), ..Outcome::default() });
        known
    }

    fn holds(known: &KnownObjects, text: &str) -> bool {
        known.matches(PLAN, Some(&Draft::new(&text)))
    }

    #[test]
    fn the_watchs_echo_of_our_writes_is_no_news_and_another_hands_write_is() {
        let mut known = after_writing("new", 11);
        assert_eq!([known.observe(upsert("old", 10)), known.observe(upsert("new", 11))].concat(), [""; 0]);
        assert!(holds(&known, "new"));
        assert_eq!(known.observe(upsert("forged", 12)), [PLAN]);
        assert!(!holds(&known, "new"));
    }

    #[test]
    fn a_late_event_does_not_bring_back_what_we_deleted() {
        let mut known = after_writing("text", 11);
        known.record(PLAN, Outcome { deleted: vec![(PLAN.into(), 11)], ..Outcome::default() });
        assert_eq!(known.observe(upsert("text", 11)), [""; 0]);
        assert!(known.matches(PLAN, None));
    }

    #[test]
    fn after_a_restore_of_etcd_a_lower_version_in_a_list_is_believed() {
        let mut known = after_writing("new", 11);
        let restored = objects("old", 3).into_iter().map(|(name, stored)| (Key::global(&name), stored));
        assert_eq!(known.observe(Change::Replace(restored.collect())), [PLAN]);
        assert_eq!((known.version(PLAN), holds(&known, "old")), (Some(3), true));
        assert_eq!(known.observe(Change::Replace(Vec::new())), [PLAN]);
    }

    #[test]
    fn after_a_failed_write_even_the_earlier_content_must_be_written_again() {
        let mut known = after_writing("old", 11);
        let error = Some(kube::Error::Service("the answer was lost".into()));
        assert!(known.record(PLAN, Outcome { error, ..Outcome::default() }).is_some());
        assert!(!holds(&known, "old") && !known.matches(PLAN, None));
    }

    #[test]
    fn a_document_that_has_shrunk_is_not_settled_while_its_continuations_remain() {
        let large = "x".repeat(1 << 20);
        let mut known = after_writing(&large, 11);
        assert!(holds(&known, &large) && known.versions(PLAN).len() > 1);
        known.record(PLAN, Outcome { stored: objects("small", 12), ..Outcome::default() });
        assert!(!holds(&known, "small"));
        let deleted = known.versions(PLAN).into_iter().filter(|(name, _)| name != PLAN).collect();
        known.record(PLAN, Outcome { deleted, ..Outcome::default() });
        assert!(holds(&known, "small"));
    }
}
