//! Puts Plans, or Rosters, together from the objects that carry them.

use std::collections::{BTreeMap, BTreeSet};

use postern_crds::internal::{DocumentSpec, is_continuation};
use postern_runtime::{Change, UNKNOWN_VERSION};

/// An object's version and content.
pub type Piece = (i64, DocumentSpec);

/// A document's new text. `None`: it is gone.
pub type News = (String, Option<Result<String, MissingPiece>>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its continuation {0} does not exist")]
pub struct MissingPiece(String);

/// Keeps text only of documents that have continuations, which are few.
#[derive(Default)]
pub struct Documents {
    versions: BTreeMap<String, i64>,
    split: BTreeMap<String, DocumentSpec>,
    continuations: BTreeMap<String, String>,
    /// The newest version seen, once there has been a whole list.
    newest: Option<i64>,
}

impl Documents {
    pub fn newest(&self) -> Option<i64> {
        self.newest
    }

    pub fn version(&self, name: &str) -> Option<i64> {
        self.versions.get(name).copied()
    }

    pub fn apply(&mut self, change: Change<Piece>) -> Vec<News> {
        let (present, gone): (Vec<(String, Piece)>, Vec<String>) = match change {
            Change::Upsert(key, piece) => (vec![(key.name, piece)], Vec::new()),
            Change::Remove(key, (version, _)) => {
                self.newest = self.newest.max(Some(version));
                (Vec::new(), vec![key.name])
            }
            Change::Replace(all) => {
                // After a restore of etcd, versions start again from a lower number.
                self.newest = Some(0);
                let listed: BTreeSet<&String> = all.iter().map(|(key, _)| &key.name).collect();
                let gone = self.versions.keys().filter(|name| !listed.contains(name)).cloned().collect();
                (all.into_iter().map(|(key, piece)| (key.name, piece)).collect(), gone)
            }
        };

        let mut news = Vec::new();
        for name in gone {
            self.versions.remove(&name);
            self.split.remove(&name);
            if self.continuations.remove(&name).is_none() {
                news.push((name, None));
            }
        }
        let mut to_join = BTreeSet::new();
        for (name, (version, spec)) in present {
            self.newest = self.newest.max(Some(version));
            if self.versions.insert(name.clone(), version) == Some(version) && version != UNKNOWN_VERSION {
                continue;
            }
            if is_continuation(&name) {
                to_join.extend(
                    self.split.iter().filter(|(_, head)| head.continued_in.contains(&name)).map(|(n, _)| n.clone()),
                );
                self.continuations.insert(name, spec.content);
            } else if spec.continued_in.is_empty() {
                self.split.remove(&name);
                news.push((name, Some(Ok(spec.content))));
            } else {
                self.split.insert(name.clone(), spec);
                to_join.insert(name);
            }
        }
        news.extend(
            to_join.into_iter().filter_map(|name| Some((name.clone(), Some(self.join(self.split.get(&name)?))))),
        );
        news
    }

    fn join(&self, head: &DocumentSpec) -> Result<String, MissingPiece> {
        head.continued_in.iter().try_fold(head.content.clone(), |text, name| {
            self.continuations.get(name).map(|piece| text + piece).ok_or_else(|| MissingPiece(name.clone()))
        })
    }
}

#[cfg(test)]
mod tests {
    use postern_runtime::Key;

    use super::*;

    fn upsert(name: &str, version: i64, content: &str, continued_in: &[&str]) -> Change<Piece> {
        let continued_in = continued_in.iter().map(ToString::to_string).collect();
        Change::Upsert(Key::global(name), (version, DocumentSpec { content: content.into(), continued_in }))
    }

    #[test]
    fn a_change_is_news_also_if_no_version_can_be_read() {
        let mut documents = Documents::default();
        for text in ["a", "b"] {
            assert_eq!(
                documents.apply(upsert("head", UNKNOWN_VERSION, text, &[])),
                [("head".into(), Some(Ok(text.into())))]
            );
        }
    }

    #[test]
    fn a_document_is_news_only_whole() {
        let mut documents = Documents::default();
        assert_eq!(documents.apply(upsert("more.a", 1, "b", &[])), []);
        let missing = Some(Err(MissingPiece("more.b".into())));
        assert_eq!(documents.apply(upsert("head", 2, "a", &["more.a", "more.b"])), [("head".into(), missing)]);
        assert_eq!(documents.apply(upsert("more.b", 3, "c", &[])), [("head".into(), Some(Ok("abc".into())))]);
        assert_eq!(documents.newest(), Some(3));
        assert_eq!(documents.apply(Change::Replace(Vec::new())), [("head".into(), None)]);
    }
}
