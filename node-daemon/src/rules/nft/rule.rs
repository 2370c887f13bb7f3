//! Rules, as conditions followed by actions.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use postern_policy::{Cidr, Protocol};

use super::field::{Family, Field, Load};
use super::table::{Chain, Set};
use crate::netlink::octets;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Accept,
    Drop,
    Return,
    Jump(Arc<Chain>),
    Goto(Arc<Chain>),
    /// `reject with tcp reset`.
    Reset,
    /// `reject with icmpx admin-prohibited`.
    Prohibit,
    /// `queue flags bypass to N`: accept if nobody reads the queue.
    Queue(u16),
    Masquerade,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Comparison {
    Equal,
    Unequal,
    AtLeast,
    AtMost,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Compare(Load, Comparison, Box<[u8]>),
    /// With a map, the verdict found is the rule's.
    Lookup {
        key: Vec<Load>,
        set: Arc<Set>,
    },
    /// Matches if the field's value is not in the set.
    NotIn {
        key: Field,
        set: Arc<Set>,
    },
    /// Counts packets by key or, with a rate, matches only that many a second for each key.
    Meter {
        key: Field,
        set: Arc<Set>,
        per_second: Option<u32>,
    },
    /// Adds the key to the set, and matches unless the kernel has no memory for that.
    Note {
        key: Field,
        set: Arc<Set>,
    },
    /// Keeps the key in a set of meters for this long.
    Remember {
        key: Vec<Field>,
        set: Arc<Set>,
        lifetime: Duration,
    },
    /// Matches this many packets a second.
    Limit(u32),
    /// Sets these bits. A rule cannot clear any.
    Label(u128),
    Log {
        group: u16,
        prefix: String,
    },
    /// Gives the connection the source that `map` has for `key`, or with no map the value of `key` itself.
    Translate {
        key: Field,
        map: Option<Arc<Set>>,
    },
    /// Gives the connection this source.
    TranslateTo(IpAddr),
    /// `tcp option maxseg size set rt mtu`, which only ever lowers it.
    ClampSegments,
    /// Gives a TCP segment the address and port that it had before destination NAT, if the kernel allows that.
    RestoreDestination(Family),
    Verdict(Verdict),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    /// Set as soon as a field of one family is read.
    pub(super) family: Option<Family>,
    pub(super) steps: Vec<Step>,
}

impl Rule {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn of_family(family: Family) -> Self {
        Self { family: Some(family), steps: Vec::new() }
    }

    pub fn admits(&self, family: Family) -> bool {
        self.family.is_none_or(|own| own == family)
    }

    /// Both rules' steps, unless they are for different families.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let clash = self.family.zip(other.family).is_some_and(|(own, theirs)| own != theirs);
        (!clash).then(|| Self { family: self.family.or(other.family), steps: [&self.steps[..], &other.steps].concat() })
    }

    pub fn is(self, load: impl Into<Load>, value: impl Into<Box<[u8]>>) -> Self {
        self.step(Step::Compare(load.into(), Comparison::Equal, value.into()))
    }

    pub fn is_not(self, load: impl Into<Load>, value: impl Into<Box<[u8]>>) -> Self {
        self.step(Step::Compare(load.into(), Comparison::Unequal, value.into()))
    }

    /// For a field in network byte order. Both bounds are included.
    pub fn between(self, field: Field, (first, last): (u128, u128)) -> Self {
        let value = |number: u128| Box::<[u8]>::from(&number.to_be_bytes()[16 - field.length()..]);
        if first == last {
            return self.is(field, value(first));
        }
        self.step(Step::Compare(field.into(), Comparison::AtLeast, value(first))).step(Step::Compare(
            field.into(),
            Comparison::AtMost,
            value(last),
        ))
    }

    pub fn in_range(self, field: Field, range: Cidr) -> Self {
        self.is(field.prefix(range), octets(range.first()))
    }

    pub fn outside_range(self, field: Field, range: Cidr) -> Self {
        self.is_not(field.prefix(range), octets(range.first()))
    }

    /// `meta time < END`
    pub fn before(self, end: Timestamp) -> Self {
        let last = u64::try_from(end.as_nanosecond().max(1) - 1).unwrap_or(u64::MAX);
        self.step(Step::Compare(Field::Time.into(), Comparison::AtMost, last.to_be_bytes().into()))
    }

    pub fn protocol(self, protocol: Protocol) -> Self {
        self.is(Field::Protocol, [protocol.number()])
    }

    pub fn lookup<L: Into<Load>>(self, key: impl IntoIterator<Item = L>, set: &Arc<Set>) -> Self {
        self.step(Step::Lookup { key: key.into_iter().map(Into::into).collect(), set: Arc::clone(set) })
    }

    pub fn not_in(self, key: Field, set: &Arc<Set>) -> Self {
        self.step(Step::NotIn { key, set: Arc::clone(set) })
    }

    pub fn count(self, key: Field, set: &Arc<Set>) -> Self {
        self.step(Step::Meter { key, set: Arc::clone(set), per_second: None })
    }

    pub fn limit(self, key: Field, set: &Arc<Set>, per_second: u32) -> Self {
        self.step(Step::Meter { key, set: Arc::clone(set), per_second: Some(per_second) })
    }

    pub fn at_most(self, per_second: u32) -> Self {
        self.step(Step::Limit(per_second))
    }

    pub fn remember(self, key: impl Into<Vec<Field>>, set: &Arc<Set>, lifetime: Duration) -> Self {
        self.step(Step::Remember { key: key.into(), set: Arc::clone(set), lifetime })
    }

    pub fn note(self, key: Field, set: &Arc<Set>) -> Self {
        self.step(Step::Note { key, set: Arc::clone(set) })
    }

    pub fn label(self, bits: u128) -> Self {
        self.step(Step::Label(bits))
    }

    pub fn log(self, group: u16, prefix: &str) -> Self {
        self.step(Step::Log { group, prefix: prefix.to_owned() })
    }

    /// For a field that holds a name.
    pub fn named(self, field: Field, name: &str) -> Self {
        self.is(field, field.padded(name))
    }

    pub fn not_named(self, field: Field, name: &str) -> Self {
        self.is_not(field, field.padded(name))
    }

    pub fn translate(self, key: Field, map: Option<&Arc<Set>>) -> Self {
        self.step(Step::Translate { key, map: map.cloned() })
    }

    pub fn translate_to(self, source: IpAddr) -> Self {
        self.step(Step::TranslateTo(source))
    }

    /// `tcp flags & syn == syn`
    pub fn syn(self) -> Self {
        const SYN: u8 = 2;
        self.protocol(Protocol::Tcp).is(Field::TcpFlags.masked([SYN]), [SYN])
    }

    pub fn clamp_segments(self) -> Self {
        self.syn().step(Step::ClampSegments)
    }

    pub fn restore_destination(self, family: Family) -> Self {
        self.protocol(Protocol::Tcp).step(Step::RestoreDestination(family))
    }

    pub fn drop(self) -> Self {
        self.then(Verdict::Drop)
    }

    pub fn then(self, verdict: Verdict) -> Self {
        self.step(Step::Verdict(verdict))
    }

    pub fn accept(self) -> Self {
        self.then(Verdict::Accept)
    }

    pub fn jump(self, chain: &Arc<Chain>) -> Self {
        self.then(Verdict::Jump(Arc::clone(chain)))
    }

    pub fn goto(self, chain: &Arc<Chain>) -> Self {
        self.then(Verdict::Goto(Arc::clone(chain)))
    }

    fn step(mut self, step: Step) -> Self {
        self.family = self.family.or(match &step {
            Step::Compare(load, ..) => load.field.family(),
            Step::Lookup { key, .. } => key.iter().find_map(|load| load.field.family()),
            Step::Meter { key, .. } | Step::Note { key, .. } | Step::Translate { key, .. } => key.family(),
            Step::NotIn { key, .. } => key.family(),
            Step::Remember { key, .. } => key.iter().find_map(|field| field.family()),
            Step::RestoreDestination(family) => Some(*family),
            _ => None,
        });
        self.steps.push(step);
        self
    }

    pub(super) fn sets(&self) -> impl Iterator<Item = &Arc<Set>> {
        self.steps.iter().filter_map(|step| match step {
            Step::Lookup { set, .. } | Step::Meter { set, .. } | Step::Note { set, .. } => Some(set),
            Step::Remember { set, .. } | Step::NotIn { set, .. } => Some(set),
            Step::Translate { map, .. } => map.as_ref(),
            _ => None,
        })
    }

    pub(super) fn target(&self) -> Option<&Arc<Chain>> {
        match self.steps.last() {
            Some(Step::Verdict(Verdict::Jump(chain) | Verdict::Goto(chain))) => Some(chain),
            _ => None,
        }
    }
}
