//! The netlink form of nftables. This module alone uses rustables, whose licence is the reason for the daemon's.
//!
//! rustables encodes tables and chains, and supplies the kernel's constants. It has no maps, ranges, concatenations
//! or conntrack labels, so sets and rules are written here.

mod expression;
mod observe;

use std::io;
use std::sync::Arc;

use netlink_packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL};
use rustables::sys::*;
use rustables::{Batch, ChainPolicy, ChainType, HookClass, MsgType, ProtocolFamily};

pub use self::observe::{contents, counts, has_key, keys, table_of, tables};
use super::field::{Family, Field};
use super::item::{Fragment, Item, Value};
use super::keys::SetKeys;
use super::ledger::Changes;
use super::refusal::Refusal;
use super::table::{Chain, Hook, Set, SetKind, Table, TableFamily};
use crate::netlink::{Writer, netfilter_header};

/// `NFNLGRP_NFTABLES`.
pub const EVENTS: u32 = 7;
const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 16;
const BATCH_END: u16 = 17;
/// `NFT_TABLE_F_OWNER` and `NFT_TABLE_F_PERSIST`.
const LOCKED: u32 = 2 | 4;
const MAX_ELEMENT_LIST_BYTES: usize = 48 * 1024;
const ROOM_FOR_PACKETS_KEYS: u32 = 65536;

const HOOKS: [(Hook, HookClass); 5] = [
    (Hook::Prerouting, HookClass::PreRouting),
    (Hook::Input, HookClass::In),
    (Hook::Forward, HookClass::Forward),
    (Hook::Output, HookClass::Out),
    (Hook::SourceNat, HookClass::PostRouting),
];

/// rustables knows no hook of the family `netdev`.
const NF_NETDEV_EGRESS: u32 = 1;

/// Room to spare keeps the hash table sparse.
const ROOM_FOR_FEW: u32 = 1024;

const SET_FLAGS: [(SetKind, u32); 7] = [
    (SetKind::Keys, 0),
    (SetKind::Ranges, NFT_SET_INTERVAL),
    (SetKind::Jumps, NFT_SET_MAP),
    (SetKind::FewJumps, NFT_SET_MAP),
    (SetKind::Addresses, NFT_SET_MAP),
    (SetKind::Meters, NFT_SET_EVAL | NFT_SET_TIMEOUT),
    (SetKind::Dynamic, NFT_SET_EVAL),
];

#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    pub lock: bool,
    /// Kernels are built with nftables' `queue`, with xtables' `NFQUEUE`, or with both.
    pub native_queue: bool,
    /// A kernel may forbid rules to change headers, as in a user namespace.
    pub header_writes: bool,
}

impl Features {
    fn table_flags(self) -> u32 {
        if self.lock { LOCKED } else { 0 }
    }
}

fn family(table: Table) -> ProtocolFamily {
    match table.family() {
        TableFamily::Inet => ProtocolFamily::Inet,
        TableFamily::Ipv6 => ProtocolFamily::Ipv6,
        TableFamily::Bridge => ProtocolFamily::Bridge,
        TableFamily::Netdev => ProtocolFamily::NetDev,
    }
}

fn chain_type(hook: Hook) -> (ChainType, &'static str) {
    if hook == Hook::SourceNat { (ChainType::Nat, "nat") } else { (ChainType::Filter, "filter") }
}

fn message_kind(message: u32) -> u16 {
    SUBSYSTEM << 8 | message as u16
}

pub struct Transaction {
    writer: Writer,
    features: Features,
    /// What each message after the first does, and to what.
    steps: Vec<(&'static str, Arc<Item>)>,
}

pub fn transaction(changes: &Changes, features: Features) -> Transaction {
    let mut transaction = Transaction::unfinished(changes, features);
    transaction.writer.message(BATCH_END, 0, |body| body.raw(&netfilter_header(0, SUBSYSTEM)));
    transaction
}

/// A transaction with no end, which the kernel checks and then throws away.
pub fn trial(features: Features, fragment: Fragment) -> Transaction {
    Transaction::unfinished(
        &Changes { added: fragment.items.into_iter().map(Arc::new).collect(), ..Changes::default() },
        features,
    )
}

impl Transaction {
    pub fn bytes(&self) -> &[u8] {
        self.writer.bytes()
    }

    pub fn refusal(&self, sequence: u32, cause: io::Error) -> Refusal {
        match (sequence as usize).checked_sub(1).and_then(|index| self.steps.get(index)) {
            Some((verb, item)) => Refusal { step: format!("{verb} {item}"), table: Some(item.table()), cause },
            None => Refusal::at("committing the transaction")(cause),
        }
    }

    fn unfinished(changes: &Changes, features: Features) -> Self {
        let mut this = Self { writer: Writer::default(), features, steps: Vec::new() };
        this.writer.message(BATCH_BEGIN, 0, |body| body.raw(&netfilter_header(0, SUBSYSTEM)));
        let claimed: Vec<Arc<Item>> = changes.claimed.iter().map(|&table| Arc::new(Item::Table(table))).collect();
        this.tables_and_chains("claiming", &claimed, MsgType::Add, 0);
        this.remove(changes);
        let (tables_and_chains, sets, elements, rules) = by_kind(&changes.added);
        let is_on_a_link = |item: &Arc<Item>| matches!(item.as_ref(), Item::Chain(chain) if chain.is_on_a_link());
        let (on_links, others): (Vec<Arc<Item>>, Vec<Arc<Item>>) =
            tables_and_chains.iter().cloned().partition(is_on_a_link);
        this.tables_and_chains("creating", &others, MsgType::Add, NLM_F_CREATE | NLM_F_EXCL);
        for chain in &on_links {
            this.object("creating", NFT_MSG_NEWCHAIN, NLM_F_CREATE | NLM_F_EXCL, chain);
        }
        for set in sets.iter() {
            this.object("creating", NFT_MSG_NEWSET, NLM_F_CREATE | NLM_F_EXCL, set);
        }
        for (set, keys) in &changes.added_keys {
            this.keys(NFT_MSG_NEWSETELEM, set, keys);
        }
        this.elements(NFT_MSG_NEWSETELEM, elements);
        for rule in rules.iter() {
            this.object("adding", NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, rule);
        }
        // An acknowledgement of every message would overflow the socket. Errors come unasked.
        this.writer.flag_last_message(NLM_F_ACK);
        this
    }

    fn remove(&mut self, changes: &Changes) {
        let goes = |item: Item| changes.removed.binary_search_by(|removed| removed.as_ref().cmp(&item)).is_ok();
        // What is inside a table or a set goes with it, except that a chain stays in use until the jump is deleted.
        let needed = |item: &&Arc<Item>| match item.as_ref() {
            Item::Table(_) => true,
            _ if goes(Item::Table(item.table())) => false,
            Item::Element { set, .. } if !set.kind.jumps() => !goes(Item::Set(Arc::clone(set))),
            _ => true,
        };
        for chain in changes.flushed.iter().filter(|chain| !goes(Item::Table(chain.table))) {
            self.object("flushing", NFT_MSG_DELRULE, 0, &Arc::new(Item::Chain(Arc::clone(chain))));
        }
        let removed: Vec<Arc<Item>> = changes.removed.iter().filter(needed).cloned().collect();
        let (tables_and_chains, sets, elements, _) = by_kind(&removed);
        for (set, keys) in &changes.removed_keys {
            if !goes(Item::Set(Arc::clone(set))) {
                self.keys(NFT_MSG_DELSETELEM, set, keys);
            }
        }
        self.elements(NFT_MSG_DELSETELEM, elements);
        for set in sets.iter() {
            self.object("deleting", NFT_MSG_DELSET, 0, set);
        }
        self.tables_and_chains("deleting", tables_and_chains, MsgType::Del, 0);
    }

    fn tables_and_chains(&mut self, verb: &'static str, items: &[Arc<Item>], change: MsgType, flags: u16) {
        if items.is_empty() {
            return;
        }
        let mut batch = Batch::new();
        for item in items {
            let table = rustables::Table::new(family(item.table())).with_name(item.table().name());
            match item.as_ref() {
                Item::Chain(chain) => batch.add(&chain_message(&table, chain, change), change),
                _ => batch.add(&table.with_flags(self.features.table_flags()), change),
            }
            self.steps.push((verb, Arc::clone(item)));
        }
        self.writer.splice(&batch.finalize(), |message| (message.kind >> 8 == SUBSYSTEM).then_some(flags));
    }

    fn object(&mut self, verb: &'static str, message: u32, flags: u16, item: &Arc<Item>) {
        let (id, features) = (self.writer.messages(), self.features);
        self.writer.message(message_kind(message), flags, |body| {
            body.raw(&netfilter_header(family(item.table()) as u8, 0));
            // The table's name is the first attribute of every kind of object.
            body.text(NFTA_RULE_TABLE, item.table().name());
            match item.as_ref() {
                Item::Set(set) if message == NFT_MSG_NEWSET => write_set(body, set, id),
                Item::Set(set) => body.text(NFTA_SET_NAME, &set.name),
                Item::Chain(chain) if message == NFT_MSG_NEWCHAIN => write_egress_chain(body, chain),
                Item::Chain(chain) => body.text(NFTA_RULE_CHAIN, &chain.name),
                Item::Rule { chain, rule, .. } => {
                    body.text(NFTA_RULE_CHAIN, &chain.name);
                    body.nest(NFTA_RULE_EXPRESSIONS, |list| expression::write_rule(list, rule, item.table(), features));
                }
                Item::Table(_) | Item::Element { .. } => {}
            }
        });
        self.steps.push((verb, Arc::clone(item)));
    }

    fn keys(&mut self, message: u32, set: &Arc<Set>, keys: &SetKeys) {
        self.elements_of(message, set, keys.iter().map(|key| (key, false, None)));
    }

    fn elements(&mut self, message: u32, items: &[Arc<Item>]) {
        let elements = Vec::from_iter(items.iter().filter_map(|item| match item.as_ref() {
            Item::Element { set, key, ends, value } => Some((set, (&**key, *ends, value.as_ref()))),
            _ => None,
        }));
        for of_one_set in elements.chunk_by(|one, next| one.0 == next.0) {
            self.elements_of(message, of_one_set[0].0, of_one_set.iter().map(|(_, element)| *element));
        }
    }

    /// One message takes as many elements as fit into an attribute, and never half of a range.
    fn elements_of<'a>(&mut self, message: u32, set: &Arc<Set>, elements: impl Iterator<Item = Element<'a>>) {
        let adds = message == NFT_MSG_NEWSETELEM;
        let mut elements = elements.peekable();
        while elements.peek().is_some() {
            self.writer.message(message_kind(message), NLM_F_CREATE * u16::from(adds), |body| {
                body.raw(&netfilter_header(family(set.table) as u8, 0));
                body.text(NFTA_SET_ELEM_LIST_TABLE, set.table.name());
                body.text(NFTA_SET_ELEM_LIST_SET, &set.name);
                body.nest(NFTA_SET_ELEM_LIST_ELEMENTS, |list| {
                    let full = list.bytes().len() + MAX_ELEMENT_LIST_BYTES;
                    while let Some((key, ends, value)) =
                        elements.next_if(|(_, ends, _)| *ends || list.bytes().len() < full)
                    {
                        list.nest(NFTA_LIST_ELEM, |element| {
                            write_element(element, (key, ends, if adds { value } else { None }))
                        });
                    }
                });
            });
            let verb = if adds { "adding elements of" } else { "deleting elements of" };
            self.steps.push((verb, Arc::new(Item::Set(Arc::clone(set)))));
        }
    }
}

/// A key, whether it ends a range, and what it maps to.
type Element<'a> = (&'a [u8], bool, Option<&'a Value>);

type Items<'a> = &'a [Arc<Item>];

/// Tables and chains, sets, elements, and rules.
fn by_kind(items: Items<'_>) -> (Items<'_>, Items<'_>, Items<'_>, Items<'_>) {
    let (first, rest) = items.split_at(items.partition_point(|item| matches!(**item, Item::Table(_) | Item::Chain(_))));
    let (sets, rest) = rest.split_at(rest.partition_point(|item| matches!(**item, Item::Set(_))));
    let (elements, rules) = rest.split_at(rest.partition_point(|item| matches!(**item, Item::Element { .. })));
    (first, sets, elements, rules)
}

fn chain_message(table: &rustables::Table, chain: &Chain, change: MsgType) -> rustables::Chain {
    let message = rustables::Chain::new(table).with_name(&chain.name);
    let class = |hook: Hook| HOOKS.into_iter().find_map(|(known, class)| (known == hook).then_some(class));
    match chain.hook.and_then(|(hook, priority)| Some((hook, rustables::Hook::new(class(hook)?, priority)))) {
        Some((kind, hook)) if change == MsgType::Add => {
            message.with_hook(hook).with_type(chain_type(kind).0).with_policy(ChainPolicy::Accept)
        }
        _ => message,
    }
}

fn write_egress_chain(body: &mut Writer, chain: &Chain) {
    body.text(NFTA_CHAIN_NAME, &chain.name);
    body.text(NFTA_CHAIN_TYPE, chain_type(Hook::Egress).1);
    body.nest(NFTA_CHAIN_HOOK, |hook| {
        hook.be32(NFTA_HOOK_HOOKNUM, NF_NETDEV_EGRESS);
        hook.put(NFTA_HOOK_PRIORITY, &chain.hook.map_or(0, |(_, priority)| priority).to_be_bytes());
        hook.text(NFTA_HOOK_DEV, &chain.name);
    });
}

fn write_set(body: &mut Writer, set: &Set, id: u32) {
    body.text(NFTA_SET_NAME, &set.name);
    body.be32(NFTA_SET_ID, id);
    body.be32(NFTA_SET_FLAGS, SET_FLAGS.into_iter().find(|(kind, _)| *kind == set.kind).map_or(0, |(_, flags)| flags));
    body.be32(NFTA_SET_KEY_TYPE, set.key_type);
    body.be32(NFTA_SET_KEY_LEN, set.key_length);
    match set.kind {
        SetKind::Jumps => body.be32(NFTA_SET_DATA_TYPE, NFT_DATA_VERDICT),
        SetKind::FewJumps => {
            body.be32(NFTA_SET_DATA_TYPE, NFT_DATA_VERDICT);
            body.nest(NFTA_SET_DESC, |description| description.be32(NFTA_SET_DESC_SIZE, ROOM_FOR_FEW));
        }
        SetKind::Addresses => {
            body.be32(NFTA_SET_DATA_TYPE, Field::Source(Family::V6).type_number());
            body.be32(NFTA_SET_DATA_LEN, 16);
        }
        SetKind::Meters => body.put(NFTA_SET_TIMEOUT, &(SetKind::METER_LIFETIME.as_millis() as u64).to_be_bytes()),
        SetKind::Keys | SetKind::Ranges | SetKind::Dynamic => {}
    }
    if set.kind.is_filled_by_packets() {
        body.nest(NFTA_SET_DESC, |description| description.be32(NFTA_SET_DESC_SIZE, ROOM_FOR_PACKETS_KEYS));
    }
    // Without a note that the key is in the host's byte order, `nft list` prints a lone UID or link byte-swapped.
    if [Field::Uid, Field::InputLink].iter().any(|field| field.type_number() == set.key_type) {
        body.put(NFTA_SET_USERDATA, &[&[0, 4][..], &1_u32.to_ne_bytes()].concat());
    }
}

fn write_element(element: &mut Writer, (key, ends, value): Element<'_>) {
    element.nest(NFTA_SET_ELEM_KEY, |data| data.put(NFTA_DATA_VALUE, key));
    if ends {
        element.be32(NFTA_SET_ELEM_FLAGS, NFT_SET_ELEM_INTERVAL_END);
    }
    if let Some(value) = value {
        element.nest(NFTA_SET_ELEM_DATA, |data| match value {
            Value::Jump(chain) => expression::write_verdict(data, NFT_JUMP, Some(chain)),
            Value::Data(bytes) => data.put(NFTA_DATA_VALUE, bytes),
        });
    }
}
