//! Allowlists for pods: a chain for each tenant. A node has few pods, so it has few of these.
//!
//! ```text
//! chain judge_pods { ip saddr vmap @pods_ipv4 }
//! chain tenant_acme {
//!     ip daddr @own_acme_ipv4 accept
//!     ip daddr 192.0.2.0/24 tcp dport 443 accept
//!     goto unlisted_pods_default
//! }
//! ```

use std::net::IpAddr;
use std::sync::Arc;

use postern_policy::egress::Allowlist;

use super::{LAST, TABLE};
use crate::netlink::octets;
use crate::rules::applied::{NodeState, list_id};
use crate::rules::nft::{Chain, Family, Field, Fragment, Rule, Set, SetKind};
use crate::rules::tables::denial::Denier;
use crate::rules::tables::layer::{self, CallerKind, DISPATCH, caller_set};
use crate::rules::tables::private;
use crate::rules::tables::targets::{self, DestinationField};

fn chain(tenant: &str) -> Arc<Chain> {
    TABLE.chain(format!("tenant_{tenant}"))
}

fn dispatch(field: Field) -> Arc<Set> {
    caller_set(TABLE, "pods", SetKind::Jumps, field)
}

fn members(tenant: &str, family: Family) -> Arc<Set> {
    TABLE.set(format!("own_{tenant}_{}", family.name()), SetKind::Keys, &[Field::Destination(family)])
}

fn hosts(tenant: &str, list: &str, place: DestinationField) -> Arc<Set> {
    TABLE.set(format!("hosts_{tenant}_{list}_{}", place.name()), SetKind::Keys, &[place.field()])
}

pub fn allowlist(out: &mut Fragment, tenant: &str, allowlist: &Allowlist, node: &NodeState) {
    let entry = layer::entry(out, TABLE, CallerKind::Pods);
    let by_address = CallerKind::Pods.fields().iter().map(|&field| Rule::new().lookup([field], &dispatch(field)));
    out.rules(&entry, DISPATCH, by_address);
    let chain = chain(tenant);
    for family in Family::BOTH {
        out.rule(&chain, 0, Rule::new().lookup([Field::Destination(family)], &members(tenant, family)).accept());
    }
    out.rules(&chain, 0, private::exemption(node));
    for rule in &allowlist.rules {
        let list = list_id(&rule.target.hosts);
        let learnt = |place: DestinationField| (None, hosts(tenant, &list, place));
        for condition in targets::conditions(out, TABLE, &rule.target, &node.cluster, learnt) {
            out.rule(&chain, 1, condition.accept());
        }
    }
    let deny = Denier::Allowlist.chain(out, CallerKind::Pods, None, node.channel);
    out.rule(&chain, LAST, Rule::new().goto(&deny));
}

pub fn caller(out: &mut Fragment, tenant: &str, address: IpAddr) {
    out.jump(&dispatch(Field::Source(Family::of(address))), octets(address), &chain(tenant));
}

pub fn member(out: &mut Fragment, tenant: &str, address: IpAddr) {
    out.key(&members(tenant, Family::of(address)), octets(address));
}

pub fn learnt(out: &mut Fragment, tenant: &str, list: &str, place: DestinationField, address: IpAddr) {
    out.key(&hosts(tenant, list, place), octets(address));
}
