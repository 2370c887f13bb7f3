//! The things that a ruleset is made of.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use postern_policy::Ranges;

use super::field::Field;
use super::rule::Rule;

/// Postern's tables. It touches no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Table {
    Callers,
    Egress,
    Forwarding,
    Binding,
    Ingress,
    Gateway,
    Federation,
    Ports,
    /// Only ever part of a transaction that asks what the kernel can do, and that is never committed.
    Trial,
    BridgeTrial,
}

/// Which packets a table sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableFamily {
    Inet,
    Ipv6,
    Bridge,
}

impl Table {
    pub const ALL: [Self; 8] = [
        Self::Callers,
        Self::Egress,
        Self::Forwarding,
        Self::Binding,
        Self::Ingress,
        Self::Gateway,
        Self::Federation,
        Self::Ports,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Callers => "postern_callers",
            Self::Egress => "tenant_egress",
            Self::Forwarding => "forwarding_policy",
            Self::Binding => "tenant_binding",
            Self::Ingress => "tenant_service_ingress",
            Self::Gateway => "wg_forward",
            Self::Federation => "federation",
            Self::Ports => "postern_ports",
            Self::Trial | Self::BridgeTrial => "postern_trial",
        }
    }

    pub fn family(self) -> TableFamily {
        match self {
            Self::Binding | Self::Ingress => TableFamily::Ipv6,
            Self::Ports | Self::BridgeTrial => TableFamily::Bridge,
            _ => TableFamily::Inet,
        }
    }

    pub fn chain(self, name: impl Into<String>) -> Arc<Chain> {
        Arc::new(Chain { table: self, name: name.into(), hook: None })
    }

    /// A chain that sees every packet at `hook`, and accepts what its rules do not stop.
    pub fn base_chain(self, name: &str, hook: Hook, priority: i32) -> Arc<Chain> {
        Arc::new(Chain { table: self, name: name.into(), hook: Some((hook, priority)) })
    }

    /// A set whose keys are the values of these fields, one after another.
    pub fn set(self, name: impl Into<String>, kind: SetKind, key: &[Field]) -> Arc<Set> {
        let key_type = key.iter().fold(0, |types, field| types << 6 | field.type_number());
        let key_length = match key {
            [field] => field.length(),
            fields => fields.iter().map(|field| field.length().next_multiple_of(4)).sum(),
        };
        Arc::new(Set { table: self, name: name.into(), kind, key_type, key_length: key_length as u32 })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = match self.family() {
            TableFamily::Inet => "inet",
            TableFamily::Ipv6 => "ip6",
            TableFamily::Bridge => "bridge",
        };
        write!(f, "{family} {}", self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    Prerouting,
    Input,
    Forward,
    Output,
    /// Postrouting, for a connection's first packet.
    SourceNat,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chain {
    pub table: Table,
    pub name: String,
    /// With its priority.
    pub hook: Option<(Hook, i32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SetKind {
    /// A hash of keys. Changing its elements is the only change that does not make the kernel check the whole table.
    Keys,
    Ranges,
    /// A hash from keys to the chains to jump to.
    Jumps,
    /// The same for at most 256 keys. With a bound the kernel picks a table of fixed size, which is quicker.
    FewJumps,
    /// A hash from keys to IPv6 addresses.
    Addresses,
    /// Filled by the kernel as packets pass, and so not ours to compare.
    Meters,
    /// Filled by the kernel too, with room for 65,536 keys, and never forgotten.
    Sightings,
}

impl SetKind {
    /// A meter is forgotten this long after its last packet.
    pub const METER_LIFETIME: Duration = Duration::from_secs(600);

    pub fn is_filled_by_packets(self) -> bool {
        matches!(self, Self::Meters | Self::Sightings)
    }

    pub fn jumps(self) -> bool {
        matches!(self, Self::Jumps | Self::FewJumps)
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Set {
    pub table: Table,
    pub name: String,
    pub kind: SetKind,
    /// The numbers of the key's types, six bits each. Only `nft list` cares.
    pub key_type: u32,
    pub key_length: u32,
}

impl Set {
    /// Whether the first part of its key has the type of this field.
    pub fn begins_with(&self, field: Field) -> bool {
        let mut first = self.key_type;
        while first >= 1 << 6 {
            first >>= 6;
        }
        first == field.type_number()
    }
}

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
    pub fn chain(&mut self, chain: &Arc<Chain>) {
        self.items.extend([Item::Table(chain.table), Item::Chain(Arc::clone(chain))]);
    }

    pub fn set(&mut self, set: &Arc<Set>) {
        self.items.extend([Item::Table(set.table), Item::Set(Arc::clone(set))]);
    }

    pub fn rule(&mut self, chain: &Arc<Chain>, rank: u32, rule: Rule) {
        self.chain(chain);
        rule.sets().for_each(|set| self.set(set));
        rule.target().into_iter().for_each(|target| self.chain(target));
        self.items.insert(Item::Rule { chain: Arc::clone(chain), rank, rule });
    }

    /// Ranks `rules` in their order, from `first_rank` on.
    pub fn rules(&mut self, chain: &Arc<Chain>, first_rank: u32, rules: impl IntoIterator<Item = Rule>) {
        (first_rank..).zip(rules).for_each(|(rank, rule)| self.rule(chain, rank, rule));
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

    fn element(&mut self, set: &Arc<Set>, key: Box<[u8]>, ends: bool, value: Option<Value>) {
        self.set(set);
        self.items.insert(Item::Element { set: Arc::clone(set), key, ends, value });
    }
}
