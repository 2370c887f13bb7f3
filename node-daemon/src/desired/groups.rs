//! The members of the Services and pods that Plans name, as their Rosters give them.

use std::collections::{BTreeMap, BTreeSet};

use postern_crds::internal::{GroupRoster, Subject};
use postern_policy::rules::{Group, Groups};

/// A Roster and the Plans that name its group come by different watches. So the members of one that is deleted are kept
/// until no Plan names it.
#[derive(Default)]
pub struct GroupRosters {
    members: Groups,
    /// By name, the Rosters that exist.
    stored: BTreeMap<String, Group>,
    named_by: BTreeMap<Group, BTreeSet<Subject>>,
}

impl GroupRosters {
    /// Takes in a Roster's new text, or `None` if it is gone. Returns the subjects that it concerns.
    pub fn read(&mut self, name: String, text: Option<&str>) -> Vec<Subject> {
        let Some(text) = text else {
            if let Some(group) = self.stored.remove(&name).filter(|group| !self.named_by.contains_key(group)) {
                self.members.remove(&group);
            }
            return Vec::new();
        };
        match serde_json::from_str(text) {
            Ok(GroupRoster { group, members }) => {
                let subjects = Vec::from_iter(self.named_by.get(&group).into_iter().flatten().cloned());
                self.stored.insert(name, group.clone());
                self.members.insert(group, members);
                subjects
            }
            Err(error) => {
                tracing::warn!(roster = name, %error, "a Roster cannot be read, and its last version stands");
                Vec::new()
            }
        }
    }

    /// Notes that a subject's Plan named the groups `old`, and now names `new`.
    pub fn rename(&mut self, subject: &Subject, old: &BTreeSet<&Group>, new: &BTreeSet<&Group>) {
        for &group in new.difference(old) {
            self.named_by.entry(group.clone()).or_default().insert(subject.clone());
        }
        for &group in old.difference(new) {
            let Some(subjects) = self.named_by.get_mut(group) else { continue };
            subjects.remove(subject);
            if subjects.is_empty() {
                self.named_by.remove(group);
                if !self.stored.contains_key(&GroupRoster::name_of(group)) {
                    self.members.remove(group);
                }
            }
        }
    }

    /// Those of `groups` whose Roster has come.
    pub fn resolve<'a>(&self, groups: impl Iterator<Item = &'a Group>) -> Groups {
        groups.filter_map(|group| Some((group.clone(), self.members.get(group)?.clone()))).collect()
    }
}

#[cfg(test)]
mod tests {
    use postern_policy::PortList;

    use super::*;

    #[test]
    fn a_deleted_roster_counts_until_no_plan_names_its_group() {
        let group = Group::Service { namespace: "shop".into(), name: "db".into(), ports: PortList::default() };
        let text = serde_json::json!(GroupRoster { group: group.clone(), members: Default::default() }).to_string();
        let (name, tenant) = (GroupRoster::name_of(&group), Subject::Tenant("acme".into()));
        let (mut rosters, named) = (GroupRosters::default(), BTreeSet::from([&group]));
        rosters.rename(&tenant, &BTreeSet::new(), &named);
        assert_eq!(rosters.read(name.clone(), Some(&text)), std::slice::from_ref(&tenant));

        rosters.read(name, None);
        assert_eq!(rosters.resolve([&group].into_iter()).len(), 1);
        rosters.rename(&tenant, &named, &BTreeSet::new());
        assert!(rosters.resolve([&group].into_iter()).is_empty());
    }
}
