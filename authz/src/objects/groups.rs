//! Reads the members of groups from their Rosters.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kube::ResourceExt;
use postern_crds::internal::{DocumentSpec, GroupRoster, Roster, is_continuation};
use postern_policy::rules::{Group, Members};
use postern_runtime::{Cache, Change};

#[derive(Default)]
pub struct GroupFeed {
    rosters: Cache<DocumentSpec>,
    /// By the names of their Rosters.
    groups: BTreeMap<String, Group>,
}

impl GroupFeed {
    /// What is kept of a Roster. Those of tenants are of no use here.
    pub fn keep(roster: Roster) -> DocumentSpec {
        let name = roster.name_any();
        if GroupRoster::is_name(&name) || is_continuation(&name) {
            roster.spec.document
        } else {
            DocumentSpec::default()
        }
    }

    pub fn is_synced(&self) -> bool {
        self.rosters.is_synced()
    }

    /// Returns the groups that have changed, with `None` for one that is gone. A Roster's continuations come before it.
    pub fn apply(&mut self, change: Change<DocumentSpec>) -> Vec<(Group, Option<Arc<Members>>)> {
        let names = BTreeSet::from_iter(self.rosters.apply(change).into_iter().map(|changed| changed.key.name));
        let mut changed = Vec::new();
        for name in names.into_iter().filter(|name| GroupRoster::is_name(name)) {
            let Some(head) = self.rosters.named(&name) else {
                changed.extend(self.groups.remove(&name).map(|group| (group, None)));
                continue;
            };
            let rest = head.continued_in.iter().filter_map(|piece| self.rosters.named(piece));
            let text = String::from_iter([head].into_iter().chain(rest).map(|piece| piece.content.as_str()));
            match serde_json::from_str(&text) {
                Ok(GroupRoster { group, members }) => {
                    self.groups.insert(name, group.clone());
                    changed.push((group, Some(members)));
                }
                Err(error) => {
                    tracing::warn!(roster = name, %error, "a Roster cannot be read, and its last version stands")
                }
            }
        }
        changed
    }
}
