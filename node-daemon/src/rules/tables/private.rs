//! Private addresses: who may reach one, and who may send from one.
//!
//! The sending node knows the caller. It judges the connection, and gives it the caller's tenant's address as its
//! source. The receiving node then only has to see that both addresses are one tenant's.

mod binding;
mod ingress;
mod paths;

use std::sync::Arc;

use postern_policy::private::AddressPlan;

use crate::netlink::octets;
use crate::rules::applied::{Identity, NodeState, TenantState};
use crate::rules::nft::{Family, Field, Fragment, Load, Rule, Set, SetKind, Table};

const SOURCE: Field = Field::Source(Family::V6);
const DESTINATION: Field = Field::Destination(Family::V6);

pub fn node(out: &mut Fragment, node: &NodeState) {
    if let Some(plan) = node.cluster.private {
        binding::node(out, plan, node);
        ingress::node(out, plan, node);
    }
}

pub fn tenant(out: &mut Fragment, tenant: &TenantState, node: &NodeState) {
    let Some((plan, tenancy)) = node.cluster.private.zip(tenant.tenancy.as_ref()) else { return };
    let callers = Vec::from_iter(tenant.identities().filter(|identity| identity.field() != Field::Source(Family::V4)));
    binding::tenant(out, plan, tenancy.uid, &callers, node.index());
    if !callers.is_empty() || tenant.address.is_some() {
        ingress::tenant(out, plan, tenancy, &callers);
    }
}

/// To any tenant's private address. That is as good as to the caller's own, since this module's table rejects the others.
pub fn to_a_tenant(node: &NodeState) -> Option<Rule> {
    node.cluster.private.map(|plan| Rule::new().between(DESTINATION, plan.tenant_bounds()))
}

/// Lets private addresses pass an allowlist, since they are not egress.
pub fn exemption(node: &NodeState) -> Option<Rule> {
    to_a_tenant(node).map(Rule::accept)
}

/// An address with its node's index cleared, which leaves the cluster and the tenant.
pub fn tenant_of(address: Field) -> Load {
    address.masked(AddressPlan::ANY_NODE.octets())
}

/// Pairs of a caller and the pattern of its tenant's addresses.
fn owners(table: Table, caller: Field) -> Arc<Set> {
    table.set(if caller == Field::Uid { "own_uid" } else { "own_ipv6" }, SetKind::Keys, &[caller, DESTINATION])
}

fn add_owner(out: &mut Fragment, table: Table, caller: Identity, plan: AddressPlan, uid: u32) {
    out.key(&owners(table, caller.field()), [caller.key(), octets(plan.tenant_pattern(uid))].concat());
}

/// `meta skuid . ip6 daddr & ANY_NODE @own_uid`
fn owns(table: Table, caller: Field, address: Field) -> Rule {
    Rule::new().lookup([caller.into(), tenant_of(address)], &owners(table, caller))
}
