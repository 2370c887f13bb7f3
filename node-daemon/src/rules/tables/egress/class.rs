//! The chains and sets that users share if their rules have the same ports and exceptions.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use postern_crds::internal::digest;
use postern_policy::rules::Target;
use postern_policy::{Cidr, CidrList, Cluster, PortList, Side};

use super::TABLE;
use crate::netlink::octets;
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, Set, SetKind};
use crate::rules::tables::groups;
use crate::rules::tables::targets::{self, DestinationField};

/// All users' rules that have one list of ports and the same exceptions.
pub struct Class<'a> {
    ports: &'a PortList,
    except: &'a CidrList,
    pub id: String,
    /// The sets whose rules are in the fragment already, by side, family and prefix length.
    sets: BTreeMap<(Side, Family, u8), Arc<Set>>,
}

static ANY_PORT: LazyLock<PortList> = LazyLock::new(PortList::default);
static NO_EXCEPTIONS: LazyLock<CidrList> = LazyLock::new(CidrList::default);

impl<'a> Class<'a> {
    fn new(ports: &'a PortList, except: &'a CidrList) -> Self {
        let id = match (ports.is_any(), except.is_empty()) {
            (true, true) => "any".into(),
            (false, true) => digest(serde_json::json!(ports).to_string()),
            (_, false) => digest(serde_json::json!([ports, except]).to_string()),
        };
        Self { ports, except, id, sets: BTreeMap::new() }
    }

    /// That of a target's ranges, hosts and pods.
    pub fn of(target: &'a Target) -> Self {
        Self::new(&target.ports, &target.except)
    }

    /// That of its Services, whose ports are part of their elements.
    pub fn of_services(target: &'a Target) -> Self {
        Self::new(&ANY_PORT, &target.except)
    }

    /// The one that every user has, for its tenant's own pods.
    pub fn plain() -> Self {
        Self::new(&ANY_PORT, &NO_EXCEPTIONS)
    }

    pub fn chain(&self) -> Arc<Chain> {
        TABLE.chain(format!("ports_{}", self.id))
    }

    fn set(&self, place: DestinationField, prefix_len: u8) -> Arc<Set> {
        TABLE.set(format!("to_{}_{}_{prefix_len}", self.id, place.name()), SetKind::Keys, &[Field::Uid, place.field()])
    }

    pub fn learnt(&self, place: DestinationField) -> Arc<Set> {
        TABLE.set(format!("learnt_{}_{}", self.id, place.name()), SetKind::Keys, &[Field::Uid, place.field()])
    }

    pub fn single_addresses(&self, family: Family) -> Arc<Set> {
        let place = DestinationField { side: Side::Delivered, family };
        self.set(place, 8 * place.field().length() as u8)
    }

    pub fn sockets(&self, place: DestinationField) -> Arc<Set> {
        let key = [&[Field::Uid][..], &groups::socket_fields(place)].concat();
        TABLE.set(format!("services_{}_{}", self.id, place.name()), SetKind::Keys, &key)
    }

    /// The set for ranges as long as `range`, with the rules that lead to it.
    fn open(&mut self, out: &mut Fragment, cluster: &Cluster, side: Side, range: Cidr) -> Arc<Set> {
        let place = DestinationField { side, family: Family::of(range.first()) };
        let shape = (side, place.family, range.prefix_len());
        if let Some(set) = self.sets.get(&shape) {
            return Arc::clone(set);
        }
        let set = self.set(place, range.prefix_len());
        self.look_up(out, cluster, place, |compared| {
            vec![Rule::new().lookup([Field::Uid.into(), compared.field().prefix(range)], &set)]
        });
        self.sets.insert(shape, Arc::clone(&set));
        set
    }

    /// Makes the sets of single addresses ready, so that a pod that comes later is only an element.
    pub fn open_for_pods(&mut self, out: &mut Fragment, cluster: &Cluster) {
        for address in [IpAddr::from([0_u8; 4]), IpAddr::from([0_u8; 16])] {
            self.open(out, cluster, Side::Delivered, address.into());
        }
    }

    /// The rules that accept what is listed for `place`. `found` gives the lookups for the field that is compared.
    fn look_up(
        &self,
        out: &mut Fragment,
        cluster: &Cluster,
        place: DestinationField,
        found: impl Fn(DestinationField) -> Vec<Rule>,
    ) {
        for (rank, (compared, proviso)) in (0..).zip(place.comparisons(TABLE)) {
            let external = if compared.side == place.side { "" } else { "external_" };
            let lookups = TABLE.chain(format!("to_{}_{external}{}", self.id, place.name()));
            let kept = targets::outside(out, TABLE, self.except, cluster, compared);
            for rule in targets::both(&found(compared), &kept) {
                out.rule(&lookups, 0, rule.accept());
            }
            for ports in targets::both(&targets::ports(out, TABLE, self.ports, compared.side), &[proviso]) {
                out.rule(&self.chain(), rank, ports.jump(&lookups));
            }
        }
    }

    /// Opens the ranges of a target that is [of this class](Self::of), and prepares for its hosts and pods.
    pub fn add(&mut self, out: &mut Fragment, cluster: &Cluster, uid: u32, target: &Target) {
        for range in target.cidrs.iter() {
            let set = self.open(out, cluster, cluster.side(range), range);
            out.key(&set, key(uid, range.first()));
        }
        if groups::has_pods(target) {
            self.open_for_pods(out, cluster);
        }
        if !target.hosts.is_empty() {
            for place in DestinationField::all() {
                let set = self.learnt(place);
                self.look_up(out, cluster, place, |it| vec![Rule::new().lookup([Field::Uid, it.field()], &set)]);
            }
        }
    }

    pub fn add_services(&self, out: &mut Fragment, cluster: &Cluster) {
        for place in DestinationField::all() {
            self.look_up(out, cluster, place, |compared| {
                let key = || [Field::Uid].into_iter().chain(groups::socket_fields(compared));
                groups::before_socket(compared).into_iter().map(|it| it.lookup(key(), &self.sockets(place))).collect()
            });
        }
    }
}

pub fn key(uid: u32, address: IpAddr) -> Vec<u8> {
    [&uid.to_ne_bytes()[..], &octets(address)].concat()
}
