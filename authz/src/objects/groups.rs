//! Reads the members of groups from their Rosters.

use std::collections::{BTreeMap, BTreeSet};

use kube::ResourceExt;
use postern_crds::internal::{DocumentSpec, GroupRoster, Roster, is_continuation};
use postern_policy::rules::{Group, Groups};
use postern_runtime::{Cache, Change};

#[derive(Default)]
pub struct GroupFeed {
    rosters: Cache<DocumentSpec>,
    /// By the names of their Rosters.
    groups: BTreeMap<String, Group>,
    members: Groups,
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

    pub fn members(&self) -> &Groups {
        &self.members
    }

    /// Returns whether a group has changed. A Roster's continuations come before it.
    pub fn apply(&mut self, change: Change<DocumentSpec>) -> bool {
        let names = BTreeSet::from_iter(self.rosters.apply(change).into_iter().map(|changed| changed.key.name));
        let mut has_changed = false;
        for name in names.into_iter().filter(|name| GroupRoster::is_name(name)) {
            has_changed = true;
            let Some(head) = self.rosters.named(&name) else {
                if let Some(group) = self.groups.remove(&name) {
                    self.members.remove(&group);
                }
                continue;
            };
            let rest = head.continued_in.iter().filter_map(|piece| self.rosters.named(piece));
            let text = String::from_iter([head].into_iter().chain(rest).map(|piece| piece.content.as_str()));
            match serde_json::from_str(&text) {
                Ok(GroupRoster { group, members }) => {
                    self.groups.insert(name, group.clone());
                    self.members.insert(group, members);
                }
                Err(error) => {
                    tracing::warn!(roster = name, %error, "a Roster cannot be read, and its last version stands")
                }
            }
        }
        has_changed
    }
}
