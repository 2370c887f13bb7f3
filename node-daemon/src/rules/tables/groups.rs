//! The sets that hold the members of a target's Services and pods. Members come and go as elements, and change no rule.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use postern_crds::internal::digest;
use postern_policy::rules::{Groups, Socket, Target};
use postern_policy::{Cluster, Protocol, Side};

use super::targets::DestinationField;
use crate::netlink::octets;
use crate::rules::nft::{Family, Field, Fragment, Rule, Set, SetKind, Table};

/// The sets of one target. They belong to one tenant or policy, so that another's failed update keeps nothing open here.
pub struct GroupSets<'a> {
    table: Table,
    name: String,
    target: &'a Target,
}

impl<'a> GroupSets<'a> {
    /// `None` if the target names no group.
    pub fn of(table: Table, owner: &str, target: &'a Target) -> Option<Self> {
        let id = || digest(serde_json::json!(target.groups).to_string());
        (!target.groups.is_empty()).then(|| Self { table, name: format!("{owner}_{}", id()), target })
    }

    /// `None` where it can have no pods.
    pub fn pods(&self, place: DestinationField) -> Option<Arc<Set>> {
        let name = format!("to_pods_{}_{}", self.name, place.name());
        (has_pods(self.target) && place.side == Side::Delivered)
            .then(|| self.table.set(name, SetKind::Keys, &[place.field()]))
    }

    /// `None` if it names no Service.
    pub fn sockets(&self, place: DestinationField) -> Option<Arc<Set>> {
        let name = format!("to_services_{}_{}", self.name, place.name());
        has_services(self.target).then(|| self.table.set(name, SetKind::Keys, &socket_fields(place)))
    }
}

pub fn has_pods(target: &Target) -> bool {
    target.groups.iter().any(|group| !group.is_service())
}

pub fn has_services(target: &Target) -> bool {
    target.groups.iter().any(|group| group.is_service())
}

pub fn names_any(target: &Target, groups: &Groups) -> bool {
    target.groups.iter().any(|group| groups.contains_key(group))
}

/// Fills the sets of one tenant's or policy's targets.
pub fn fill<'a>(
    out: &mut Fragment,
    table: Table,
    owner: &str,
    targets: impl Iterator<Item = &'a Target>,
    groups: &Groups,
    cluster: &Cluster,
) {
    let mut filled = BTreeSet::new();
    for sets in
        targets.filter(|target| names_any(target, groups)).filter_map(|target| GroupSets::of(table, owner, target))
    {
        if !filled.insert(sets.name.clone()) {
            continue;
        }
        for place in DestinationField::all() {
            if let Some(set) = sets.pods(place) {
                pods(sets.target, groups, cluster, place).for_each(|address| out.key(&set, octets(address)));
            }
            if let Some(set) = sets.sockets(place) {
                sockets(sets.target, groups, cluster, place).for_each(|socket| out.key(&set, socket_key(socket)));
            }
        }
    }
}

fn belongs(address: IpAddr, cluster: &Cluster, place: DestinationField) -> bool {
    Family::of(address) == place.family && cluster.side(address.into()) == place.side
}

/// The addresses of the target's pods that are listed for `place`.
pub fn pods(
    target: &Target,
    groups: &Groups,
    cluster: &Cluster,
    place: DestinationField,
) -> impl Iterator<Item = IpAddr> {
    let members = target.groups.iter().filter_map(|group| groups.get(group));
    members.flat_map(|it| it.pods()).copied().filter(move |&address| belongs(address, cluster, place))
}

/// The same for its Services' ports.
pub fn sockets(
    target: &Target,
    groups: &Groups,
    cluster: &Cluster,
    place: DestinationField,
) -> impl Iterator<Item = Socket> {
    let members = target.groups.iter().filter_map(|group| groups.get(group));
    members.flat_map(|it| it.sockets()).copied().filter(move |&(address, ..)| belongs(address, cluster, place))
}

pub fn socket_fields(place: DestinationField) -> [Field; 3] {
    [place.field(), Field::Protocol, if place.side == Side::Dialled { Field::DialledPort } else { Field::Port }]
}

/// The rules that a lookup of [`socket_fields`] must begin with. `nft list` can show a tracked port only after one protocol.
pub fn before_socket(compared: DestinationField) -> Vec<Rule> {
    match compared.side {
        Side::Delivered => vec![Rule::new()],
        Side::Dialled => Protocol::ALL.map(|protocol| Rule::new().protocol(protocol)).into(),
    }
}

/// Each part of a key takes a multiple of four bytes.
pub fn socket_key((address, protocol, port): Socket) -> Vec<u8> {
    [&octets(address)[..], &[protocol.number(), 0, 0, 0], &port.to_be_bytes(), &[0, 0]].concat()
}
