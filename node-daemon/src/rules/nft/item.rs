//! The things that a ruleset is made of.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use postern_policy::Ranges;

use super::keys::SetKeys;
use super::rule::Rule;
use super::table::{Chain, Set, SetKind, Table};

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Jump(Arc<Chain>),
    Data(Box<[u8]>),
}

/// The order of items is one in which they can be created.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    Table(Table),
    Chain(Arc<Chain>),
    Set(Arc<Set>),
    /// Of any set but one of [`SetKind::Keys`]. A range is two elements: its first key, and the key past its last,
    /// which `ends` it.
    Element {
        set: Arc<Set>,
        key: Box<[u8]>,
        ends: bool,
        value: Option<Value>,
    },
    /// A chain's rules run in the order of their ranks. The order within one rank must not matter.
    Rule {
        chain: Arc<Chain>,
        rank: u32,
        rule: Rule,
    },
}

impl Item {
    pub fn table(&self) -> Table {
        match self {
            Self::Table(table) => *table,
            Self::Chain(chain) | Self::Rule { chain, .. } => chain.table,
            Self::Set(set) | Self::Element { set, .. } => set.table,
        }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(_) => {}
            Self::Chain(chain) => write!(f, "chain {} of ", chain.name)?,
            Self::Set(set) => write!(f, "set {} of ", set.name)?,
            Self::Element { set, .. } => write!(f, "elements of set {} of ", set.name)?,
            Self::Rule { chain, .. } => write!(f, "a rule of chain {} of ", chain.name)?,
        }
        write!(f, "table {}", self.table())
    }
}

/// Items, together with all that they refer to. Fragments may overlap: an item exists while any fragment holds it.
#[derive(Debug, Default)]
pub struct Fragment {
    pub(super) items: BTreeSet<Item>,
    /// For sets among the items, their keys one after another.
    pub(super) keys: BTreeMap<Arc<Set>, Vec<u8>>,
}

impl Fragment {
    pub fn table(&mut self, table: Table) {
        self.items.insert(Item::Table(table));
    }

    pub fn chain(&mut self, chain: &Arc<Chain>) {
        self.items.extend([Item::Table(chain.table), Item::Chain(Arc::clone(chain))]);
    }

    pub fn set(&mut self, set: &Arc<Set>) {
        self.items.extend([Item::Table(set.table), Item::Set(Arc::clone(set))]);
    }

    pub fn rule(&mut self, chain: &Arc<Chain>, rank: u32, rule: Rule) {
        self.chain(chain);
        for set in rule.sets() {
            self.set(set);
        }
        if let Some(target) = rule.target() {
            self.chain(target);
        }
        self.items.insert(Item::Rule { chain: Arc::clone(chain), rank, rule });
    }

    /// Ranks `rules` in their order, from `first_rank` on.
    pub fn rules(&mut self, chain: &Arc<Chain>, first_rank: u32, rules: impl IntoIterator<Item = Rule>) {
        for (rank, rule) in (first_rank..).zip(rules) {
            self.rule(chain, rank, rule);
        }
    }

    pub fn key(&mut self, set: &Arc<Set>, key: impl AsRef<[u8]>) {
        debug_assert_eq!((set.kind, set.key_length as usize), (SetKind::Keys, key.as_ref().len()));
        if let Some(keys) = self.keys.get_mut(set) {
            keys.extend_from_slice(key.as_ref());
        } else {
            self.set(set);
            self.keys.insert(Arc::clone(set), key.as_ref().into());
        }
    }

    pub fn jump(&mut self, map: &Arc<Set>, key: impl Into<Box<[u8]>>, target: &Arc<Chain>) {
        self.chain(target);
        self.element(map, key.into(), false, Some(Value::Jump(Arc::clone(target))));
    }

    pub fn entry(&mut self, map: &Arc<Set>, key: impl Into<Box<[u8]>>, data: impl Into<Box<[u8]>>) {
        self.element(map, key.into(), false, Some(Value::Data(data.into())));
    }

    pub fn ranges(&mut self, set: &Arc<Set>, ranges: &Ranges) {
        self.set(set);
        let length = set.key_length as usize;
        let key = |number: u128| Box::from(&number.to_be_bytes()[16 - length..]);
        let highest = u128::MAX >> (128 - 8 * length);
        for &(first, last) in ranges.as_slice() {
            self.element(set, key(first), false, None);
            // A range that runs to the highest key has no end.
            if last < highest {
                self.element(set, key(last + 1), true, None);
            }
        }
    }

    pub(super) fn keys_of(&self, set: &Arc<Set>) -> SetKeys {
        SetKeys::new(set.key_length, self.keys.get(set).map_or(&[], Vec::as_slice))
    }

    fn element(&mut self, set: &Arc<Set>, key: Box<[u8]>, ends: bool, value: Option<Value>) {
        self.set(set);
        self.items.insert(Item::Element { set: Arc::clone(set), key, ends, value });
    }
}
