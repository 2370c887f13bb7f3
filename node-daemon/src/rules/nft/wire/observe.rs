//! Reads back what the kernel holds.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use netlink_packet_core::NLM_F_DUMP;
use nix::errno::Errno;
use rustables::sys::*;

use super::{
    Features, HOOKS, NF_NETDEV_EGRESS, ROOM_FOR_FEW, SET_FLAGS, chain_type, family, message_kind, write_element,
};
use crate::netlink::{Attributes, Socket, Writer};
use crate::rules::nft::item::{Fragment, Item, Value};
use crate::rules::nft::table::{Chain, Hook, Set, SetKind, Table, TableFamily};

/// `NFTA_TABLE_OWNER`.
const OWNER: u16 = 7;
/// No chain of ours is hooked here, so one that is described with it never equals ours.
const STRANGE_HOOK: (Hook, i32) = (Hook::Prerouting, i32::MAX);

pub struct FoundTable {
    pub table: Table,
    /// The netlink port that has locked it.
    pub owner: Option<u32>,
    /// The flags of a table cannot be changed, only the table replaced.
    pub has_our_flags: bool,
}

/// The table of ours that a message about any kind of object concerns.
pub fn table_of(payload: &[u8]) -> Option<Table> {
    let name = Attributes::after_header(payload).text(NFTA_TABLE_NAME)?;
    Table::ALL.into_iter().find(|&table| table.name() == name && payload.first() == Some(&(family(table) as u8)))
}

pub fn tables(socket: &mut Socket, features: Features) -> io::Result<Vec<FoundTable>> {
    let mut tables =
        socket.dump(message_kind(NFT_MSG_GETTABLE), &Writer::netfilter(0, 0, |_| {}), |payload, found| {
            let attributes = Attributes::after_header(payload);
            // A table whose owner has gone keeps only the flag that let it stay.
            let flags = attributes.be32(NFTA_TABLE_FLAGS).unwrap_or(0) | (features.table_flags() & NFT_TABLE_F_OWNER);
            let (owner, has_our_flags) = (attributes.be32(OWNER), flags == features.table_flags());
            found.extend(table_of(payload).map(|table| FoundTable { table, owner, has_our_flags }));
        })?;
    tables.sort_by_key(|found| found.table);
    Ok(tables)
}

/// Adds a table with its chains, sets and elements, but not its rules.
pub fn contents(socket: &mut Socket, table: Table, Fragment { items, keys }: &mut Fragment) -> io::Result<()> {
    items.insert(Item::Table(table));
    items.extend(objects(socket, NFT_MSG_GETCHAIN, table, chain)?.into_iter().map(Item::Chain));
    for set in objects(socket, NFT_MSG_GETSET, table, set)? {
        if set.kind == SetKind::Keys {
            keys.insert(Arc::clone(&set), elements(socket, &set, |key, _, found| found.extend_from_slice(key))?);
        } else if !set.kind.is_filled_by_packets() {
            items.extend(elements(socket, &set, |key, element, found| {
                let data = element.get(NFTA_SET_ELEM_DATA).unwrap_or_default();
                let jump = data.get(NFTA_DATA_VERDICT).and_then(|verdict| verdict.text(NFTA_VERDICT_CHAIN));
                let jump = jump.map(|name| Value::Jump(table.chain(name)));
                found.push(Item::Element {
                    set: Arc::clone(&set),
                    key: key.into(),
                    ends: element.be32(NFTA_SET_ELEM_FLAGS).is_some_and(|flags| flags & NFT_SET_ELEM_INTERVAL_END != 0),
                    value: jump.or_else(|| Some(Value::Data(data.get(NFTA_DATA_VALUE)?.0.into()))),
                });
            })?);
        }
        items.insert(Item::Set(set));
    }
    Ok(())
}

/// Any transaction meanwhile, such as for a learnt address, marks a listing as inconsistent. That is no matter here.
pub fn counts(socket: &mut Socket, set: &Set) -> io::Result<BTreeMap<Box<[u8]>, u64>> {
    let mut counts = BTreeMap::new();
    socket.request(message_kind(NFT_MSG_GETSETELEM), NLM_F_DUMP, &about_elements(set, |_| {}), |payload| {
        for (key, element) in keyed(payload) {
            let packets = || element.get(NFTA_SET_ELEM_EXPR)?.get(NFTA_EXPR_DATA)?.array(NFTA_COUNTER_PACKETS);
            counts.extend(packets().map(|packets| (key.into(), u64::from_be_bytes(packets))));
        }
    })?;
    Ok(counts)
}

/// The keys of a set that packets fill. As for [`counts`], a transaction meanwhile is no matter.
pub fn keys(socket: &mut Socket, set: &Set) -> io::Result<Vec<Box<[u8]>>> {
    let mut keys = Vec::new();
    socket.request(message_kind(NFT_MSG_GETSETELEM), NLM_F_DUMP, &about_elements(set, |_| {}), |payload| {
        keys.extend(keyed(payload).map(|(key, _)| key.into()));
    })?;
    Ok(keys)
}

/// A set that does not exist has none.
pub fn has_key(socket: &mut Socket, set: &Set, key: &[u8]) -> io::Result<bool> {
    let body = about_elements(set, |body| {
        body.nest(NFTA_SET_ELEM_LIST_ELEMENTS, |list| {
            list.nest(NFTA_LIST_ELEM, |element| write_element(element, (key, false, None)));
        });
    });
    match socket.request(message_kind(NFT_MSG_GETSETELEM), 0, &body, |_| {}) {
        Err(error) if error.raw_os_error() == Some(Errno::ENOENT as i32) => Ok(false),
        found => found.map(|()| true),
    }
}

fn about_elements(set: &Set, more: impl FnOnce(&mut Writer)) -> Vec<u8> {
    Writer::netfilter(family(set.table) as u8, 0, |body| {
        body.text(NFTA_SET_ELEM_LIST_TABLE, set.table.name());
        body.text(NFTA_SET_ELEM_LIST_SET, &set.name);
        more(body);
    })
}

fn objects<T>(
    socket: &mut Socket,
    request: u32,
    table: Table,
    parse: fn(Table, Attributes<'_>) -> Option<T>,
) -> io::Result<Vec<Arc<T>>> {
    let body = Writer::netfilter(family(table) as u8, 0, |body| body.text(NFTA_TABLE_NAME, table.name()));
    socket.dump(message_kind(request), &body, |payload, found| {
        if table_of(payload) == Some(table) {
            found.extend(parse(table, Attributes::after_header(payload)).map(Arc::new));
        }
    })
}

/// `None` for a chain that is part of a rule, and goes with it.
fn chain(table: Table, attributes: Attributes<'_>) -> Option<Chain> {
    let hook = attributes.get(NFTA_CHAIN_HOOK).map(|hook| {
        let number = hook.be32(NFTA_HOOK_HOOKNUM);
        let known = if table.family() == TableFamily::Netdev {
            let is_on_its_link = hook.text(NFTA_HOOK_DEV) == attributes.text(NFTA_CHAIN_NAME);
            (number == Some(NF_NETDEV_EGRESS) && is_on_its_link).then_some(Hook::Egress)
        } else {
            HOOKS.into_iter().find_map(|(known, class)| (Some(class as u32) == number).then_some(known))
        };
        let same_type = known.is_some_and(|hook| attributes.text(NFTA_CHAIN_TYPE) == Some(chain_type(hook).1));
        let accepts = same_type && attributes.be32(NFTA_CHAIN_POLICY) == Some(1);
        let priority = if accepts { hook.array(NFTA_HOOK_PRIORITY).map(i32::from_be_bytes) } else { None };
        known.zip(priority).unwrap_or(STRANGE_HOOK)
    });
    if attributes.be32(NFTA_CHAIN_FLAGS).unwrap_or(0) & NFT_CHAIN_BINDING != 0 {
        return None;
    }
    attributes.text(NFTA_CHAIN_NAME).map(|name| Chain { table, name: name.to_owned(), hook })
}

/// `None` for a set that is part of a rule, and goes with it.
fn set(table: Table, attributes: Attributes<'_>) -> Option<Set> {
    let flags = attributes.be32(NFTA_SET_FLAGS).unwrap_or(0);
    if flags & NFT_SET_ANONYMOUS != 0 {
        return None;
    }
    let holds_data = attributes.be32(NFTA_SET_DATA_TYPE).is_some_and(|data| data != NFT_DATA_VERDICT);
    let size = attributes.get(NFTA_SET_DESC).and_then(|description| description.be32(NFTA_SET_DESC_SIZE));
    let kind = SET_FLAGS.into_iter().filter(|&(_, known)| known == flags).map(|(kind, _)| kind).find(|&kind| {
        (kind == SetKind::Addresses) == holds_data && (kind == SetKind::FewJumps) == (size == Some(ROOM_FOR_FEW))
    });
    Some(Set {
        table,
        name: attributes.text(NFTA_SET_NAME)?.to_owned(),
        kind: kind.unwrap_or(SetKind::Meters),
        key_type: kind.and(attributes.be32(NFTA_SET_KEY_TYPE)).unwrap_or(0),
        key_length: attributes.be32(NFTA_SET_KEY_LEN)?,
    })
}

fn elements<T>(
    socket: &mut Socket,
    set: &Set,
    parse: impl Fn(&[u8], Attributes<'_>, &mut Vec<T>),
) -> io::Result<Vec<T>> {
    socket.dump(message_kind(NFT_MSG_GETSETELEM), &about_elements(set, |_| {}), |payload, found| {
        for (key, element) in keyed(payload) {
            parse(key, element, found);
        }
    })
}

/// The elements of one message, each after its key.
fn keyed(payload: &[u8]) -> impl Iterator<Item = (&[u8], Attributes<'_>)> {
    let list = Attributes::after_header(payload).get(NFTA_SET_ELEM_LIST_ELEMENTS).unwrap_or_default();
    list.iter().filter_map(|(_, element)| Some((element.get(NFTA_SET_ELEM_KEY)?.get(NFTA_DATA_VALUE)?.0, element)))
}
