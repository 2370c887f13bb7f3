//! The host patterns of an allowlist and of a policy, in the form that finds a name's rules at once.

use std::collections::BTreeMap;

use postern_policy::rules::{Action, AllowlistRule, PolicyRule};
use postern_policy::{HostIndex, HostName};

use super::list_id;

/// Those of one allowlist.
#[derive(Debug)]
pub struct HostRules {
    index: HostIndex,
    /// The [`list_id`] of each rule's hosts. It is empty for a rule that has none.
    pub ids: Vec<String>,
}

impl HostRules {
    /// `None` if no rule has hosts.
    pub fn new(rules: &[AllowlistRule]) -> Option<Self> {
        let lists = rules.iter().map(|rule| rule.target.hosts.as_slice());
        let ids = lists.clone().map(|hosts| if hosts.is_empty() { String::new() } else { list_id(hosts) });
        lists.clone().any(|hosts| !hosts.is_empty()).then(|| Self { index: HostIndex::new(lists), ids: ids.collect() })
    }

    /// The places of the rules that open the address behind `name`. A rule may come several times.
    pub fn opening<'a>(&'a self, name: &'a HostName) -> impl Iterator<Item = usize> {
        self.index.matching(name).filter(|(pattern, _)| pattern.opens(name)).map(|(_, place)| place)
    }
}

/// Those of one policy. A list that allows differs from the same list that denies, whose wildcards match more.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostLists {
    index: HostIndex,
    lists: Vec<(String, Action)>,
}

impl HostLists {
    pub fn new<'a>(rules: impl Iterator<Item = &'a PolicyRule>) -> Self {
        let by_id = BTreeMap::from_iter(rules.filter(|it| !it.target.hosts.is_empty()).map(|it| (Self::id(it), it)));
        Self {
            index: HostIndex::new(by_id.values().map(|rule| rule.target.hosts.as_slice())),
            lists: by_id.into_iter().map(|(id, rule)| (id, rule.action)).collect(),
        }
    }

    pub fn id(rule: &PolicyRule) -> String {
        list_id(&rule.target.hosts) + if rule.action == Action::Deny { "_denied" } else { "" }
    }

    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.lists.iter().map(|(id, _)| id.as_str())
    }

    /// The ids of the lists that `name` is on. One may come several times.
    pub fn matching<'a>(&'a self, name: &HostName) -> Vec<&'a str> {
        let found = self.index.matching(name).map(|(pattern, place)| (pattern, &self.lists[place]));
        let on_the_list = found.filter(|(pattern, (_, action))| *action == Action::Deny || pattern.opens(name));
        on_the_list.map(|(_, (id, _))| id.as_str()).collect()
    }
}
