//! Allowlists for users. Every tenant's user may live on every node, so tenants are only elements here: adding a rule
//! or a chain makes the kernel check the whole table, and adding an element does not.
//!
//! There is one hash set for each list of ports and prefix length in use, and one for the addresses that were learnt.
//! Each of a user's lists of ports is found in one of the maps `ports_0`, `ports_1` and so on. A list with an
//! `except` counts as another list.
//!
//! ```text
//! chain judge_users { meta skuid @users goto users }
//! chain users {
//!     jump to_any
//!     meta skuid vmap @ports_0
//!     meta skuid @users_of_ports_from_32 jump ports_from_32
//!     goto unlisted_users_default
//! }
//! chain ports_ID { tcp dport 443 jump to_ID }
//! chain to_ID { meta skuid . ip daddr & 255.255.255.0 @to_ID_ipv4_24 accept }
//! ```

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use postern_policy::rules::{Allowlist, Groups, Target};
use postern_policy::{Cluster, Side};

use super::class::{Class, key};
use super::slots::Slots;
use super::{LAST, TABLE};
use crate::rules::applied::NodeState;
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, SetKind};
use crate::rules::tables::denial::Denier;
use crate::rules::tables::layer::{self, CallerKind, DISPATCH};
use crate::rules::tables::targets::DestinationField;
use crate::rules::tables::{groups, private};

const SLOTS_IN_A_GROUP: u32 = 32;

/// A rule with a selector is for pods alone.
fn targets_for_user(allowlist: &Allowlist) -> impl Iterator<Item = &Target> {
    allowlist.rules.iter().filter(|rule| rule.is_for(None)).map(|rule| &rule.target)
}

pub fn allowlist(out: &mut Fragment, uid: u32, allowlist: &Allowlist, node: &NodeState) {
    let (users, chain) = (TABLE.set("users", SetKind::Keys, &[Field::Uid]), TABLE.chain("users"));
    let entry = layer::entry(out, TABLE, CallerKind::Users, node);
    out.rule(&entry, DISPATCH, Rule::new().lookup([Field::Uid], &users).goto(&chain));
    out.key(&users, uid.to_ne_bytes());
    out.rules(&chain, 0, private::exemption(node));
    let deny = Denier::Allowlist.chain(out, CallerKind::Users, None, node.channel);
    out.rule(&chain, LAST, Rule::new().goto(&deny));

    let (cluster, mut plain) = (&node.cluster, Class::plain());
    out.rule(&chain, 0, Rule::new().jump(&plain.chain()));
    plain.open_for_pods(out, cluster);
    let (plain_id, mut classes) = (plain.id.clone(), BTreeMap::from([(plain.id.clone(), plain)]));
    for target in targets_for_user(allowlist) {
        if !target.cidrs.is_empty() || !target.hosts.is_empty() || groups::has_pods(target) {
            let class = Class::of(target);
            classes.entry(class.id.clone()).or_insert(class).add(out, cluster, uid, target);
        }
        if groups::has_services(target) {
            let class = Class::of_services(target);
            classes.entry(class.id.clone()).or_insert(class).add_services(out, cluster);
        }
    }
    classes.remove(&plain_id);
    let mut slots = Slots::for_lists(classes.len());
    for class in classes.values() {
        let slot = slots.take(&class.id);
        let map = TABLE.set(format!("ports_{slot}"), SetKind::Jumps, &[Field::Uid]);
        let asking = chain_for_slot(out, &chain, slot, uid);
        out.rule(&asking, 1 + slot, Rule::new().lookup([Field::Uid], &map));
        out.jump(&map, uid.to_ne_bytes(), &class.chain());
    }
}

/// Past the first few, the maps are asked in groups. A user's connection skips the groups in which it has no list, and a
/// new map rewrites one short chain: the kernel finds each rule's map by going through all sets of the table.
fn chain_for_slot(out: &mut Fragment, users: &Arc<Chain>, slot: u32, uid: u32) -> Arc<Chain> {
    let first = slot - slot % SLOTS_IN_A_GROUP;
    if first == 0 {
        return Arc::clone(users);
    }
    let group = TABLE.chain(format!("ports_from_{first}"));
    let members = TABLE.set(format!("users_of_{}", group.name), SetKind::Keys, &[Field::Uid]);
    out.key(&members, uid.to_ne_bytes());
    out.rule(users, 1 + first, Rule::new().lookup([Field::Uid], &members).jump(&group));
    group
}

pub fn member(out: &mut Fragment, uid: u32, address: IpAddr) {
    out.key(&Class::plain().single_addresses(Family::of(address)), key(uid, address));
}

/// Opens the members of the Services and pods that the user's rules name.
pub fn group_members(out: &mut Fragment, uid: u32, allowlist: &Allowlist, members: &Groups, cluster: &Cluster) {
    for target in targets_for_user(allowlist).filter(|target| groups::names_any(target, members)) {
        let (class, of_services) = (Class::of(target), Class::of_services(target));
        for place in DestinationField::all() {
            let (pods, sockets) = (class.single_addresses(place.family), of_services.sockets(place));
            if place.side == Side::Delivered {
                groups::pods(target, members, cluster, place).for_each(|address| out.key(&pods, key(uid, address)));
            }
            for socket in groups::sockets(target, members, cluster, place) {
                out.key(&sockets, [&uid.to_ne_bytes()[..], &groups::socket_key(socket)].concat());
            }
        }
    }
}

pub fn learnt(out: &mut Fragment, uid: u32, target: &Target, place: DestinationField, address: IpAddr) {
    out.key(&Class::of(target).learnt(place), key(uid, address));
}
