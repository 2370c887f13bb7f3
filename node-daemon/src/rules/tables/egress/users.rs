//! Allowlists for users. Every tenant's user may live on every node, so tenants are only elements here: adding a rule
//! or a chain makes the kernel check the whole table, and adding an element does not.
//!
//! There is one hash set for each list of ports and prefix length in use, and one for the addresses that were learnt.
//! Each of a user's lists of ports is found in one of the maps `ports_0`, `ports_1` and so on.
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

use postern_crds::internal::digest;
use postern_policy::egress::Allowlist;
use postern_policy::{Cidr, PortList, Side};

use super::slots::Slots;
use super::{LAST, TABLE};
use crate::netlink::octets;
use crate::rules::applied::NodeState;
use crate::rules::nft::{Chain, Family, Field, Fragment, Load, Rule, Set, SetKind};
use crate::rules::tables::denial::Denier;
use crate::rules::tables::layer::{self, CallerKind, DISPATCH};
use crate::rules::tables::private;
use crate::rules::tables::targets::{self, DestinationField};

const SLOTS_IN_A_GROUP: u32 = 32;

/// All users' rules that have one list of ports.
struct Class<'a> {
    ports: &'a PortList,
    id: String,
    /// The sets whose rules are in the fragment already, by side, family and prefix length.
    sets: BTreeMap<(Side, Family, u8), Arc<Set>>,
}

impl<'a> Class<'a> {
    fn new(ports: &'a PortList) -> Self {
        let id = if ports.is_any() { "any".into() } else { digest(serde_json::json!(ports).to_string()) };
        Self { ports, id, sets: BTreeMap::new() }
    }

    fn chain(&self) -> Arc<Chain> {
        TABLE.chain(format!("ports_{}", self.id))
    }

    fn set(&self, place: DestinationField, prefix_len: u8) -> Arc<Set> {
        TABLE.set(format!("to_{}_{}_{prefix_len}", self.id, place.name()), SetKind::Keys, &[Field::Uid, place.field()])
    }

    fn learnt(&self, place: DestinationField) -> Arc<Set> {
        TABLE.set(format!("learnt_{}_{}", self.id, place.name()), SetKind::Keys, &[Field::Uid, place.field()])
    }

    /// The set for ranges as long as `range`, with the rules that lead to it.
    fn open(&mut self, out: &mut Fragment, side: Side, range: Cidr) -> Arc<Set> {
        let place = DestinationField { side, family: Family::of(range.first()) };
        let shape = (side, place.family, range.prefix_len());
        if let Some(set) = self.sets.get(&shape) {
            return Arc::clone(set);
        }
        let set = self.set(place, range.prefix_len());
        self.look_up(out, place, &set, |field| field.prefix(range));
        self.sets.insert(shape, Arc::clone(&set));
        set
    }

    /// The rules that accept what is in `set`. `key` says which part of an address that holds.
    fn look_up(&self, out: &mut Fragment, place: DestinationField, set: &Arc<Set>, key: impl Fn(Field) -> Load) {
        for (rank, (compared, proviso)) in (0..).zip(place.comparisons(TABLE)) {
            let external = if compared.side == place.side { "" } else { "external_" };
            let lookups = TABLE.chain(format!("to_{}_{external}{}", self.id, place.name()));
            out.rule(&lookups, 0, Rule::new().lookup([Field::Uid.into(), key(compared.field())], set).accept());
            for ports in targets::ports(out, TABLE, self.ports, compared.side).iter().filter_map(|it| it.and(&proviso))
            {
                out.rule(&self.chain(), rank, ports.jump(&lookups));
            }
        }
    }
}

fn key(uid: u32, address: IpAddr) -> Vec<u8> {
    [&uid.to_ne_bytes()[..], &octets(address)].concat()
}

pub fn allowlist(out: &mut Fragment, uid: u32, allowlist: &Allowlist, node: &NodeState) {
    let (users, chain) = (TABLE.set("users", SetKind::Keys, &[Field::Uid]), TABLE.chain("users"));
    let entry = layer::entry(out, TABLE, CallerKind::Users);
    out.rule(&entry, DISPATCH, Rule::new().lookup([Field::Uid], &users).goto(&chain));
    out.key(&users, uid.to_ne_bytes());
    out.rules(&chain, 0, private::exemption(node));
    let deny = Denier::Allowlist.chain(out, CallerKind::Users, None, node.channel);
    out.rule(&chain, LAST, Rule::new().goto(&deny));

    // The tenant's own pods are among its addresses, on any port.
    let any_port = PortList::default();
    let mut targets = BTreeMap::from([(&any_port, Vec::new())]);
    for rule in &allowlist.rules {
        targets.entry(&rule.target.ports).or_default().push(&rule.target);
    }
    let mut slots = Slots::for_lists(targets.len() - 1);
    for (ports, targets) in targets {
        let mut class = Class::new(ports);
        if ports.is_any() {
            out.rule(&chain, 0, Rule::new().jump(&class.chain()));
            // The sets of single addresses are made ready, so that a pod that comes later is only an element.
            for address in [IpAddr::from([0_u8; 4]), IpAddr::from([0_u8; 16])] {
                class.open(out, Side::Delivered, address.into());
            }
        } else {
            let slot = slots.take(&class.id);
            let map = TABLE.set(format!("ports_{slot}"), SetKind::Jumps, &[Field::Uid]);
            let asking = chain_for_slot(out, &chain, slot, uid);
            out.rule(&asking, 1 + slot, Rule::new().lookup([Field::Uid], &map));
            out.jump(&map, uid.to_ne_bytes(), &class.chain());
        }
        for range in targets.iter().flat_map(|target| target.cidrs.iter()) {
            let set = class.open(out, node.cluster.side(range), range);
            out.key(&set, key(uid, range.first()));
        }
        if targets.iter().any(|target| !target.hosts.is_empty()) {
            for place in DestinationField::all() {
                class.look_up(out, place, &class.learnt(place), Load::from);
            }
        }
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
    let place = DestinationField { side: Side::Delivered, family: Family::of(address) };
    out.key(&Class::new(&PortList::default()).set(place, Cidr::from(address).prefix_len()), key(uid, address));
}

pub fn learnt(out: &mut Fragment, uid: u32, ports: &PortList, place: DestinationField, address: IpAddr) {
    out.key(&Class::new(ports).learnt(place), key(uid, address));
}
