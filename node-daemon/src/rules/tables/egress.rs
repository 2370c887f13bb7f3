//! `inet tenant_egress`: the allowlists of the restricted tenants that have a pod or a user on this node.

mod class;
mod pods;
mod slots;
mod users;

use std::net::IpAddr;

use postern_policy::Cluster;
use postern_policy::rules::{AllowlistRule, Groups};

use super::groups;
use super::targets::DestinationField;
use crate::rules::applied::{NodeState, TenantState};
use crate::rules::nft::{Fragment, Table};

const TABLE: Table = Table::Egress;
/// The rank of the rule that ends an allowlist.
const LAST: u32 = u32::MAX;

pub fn allowlist(out: &mut Fragment, name: &str, tenant: &TenantState, node: &NodeState) {
    let Some(allowlist) = &tenant.egress else { return };
    if !tenant.pods.is_empty() {
        pods::allowlist(out, name, allowlist, node);
    }
    if let Some(uid) = tenant.uid {
        users::allowlist(out, uid, allowlist, node);
    }
}

pub fn group_members(out: &mut Fragment, name: &str, tenant: &TenantState, members: &Groups, cluster: &Cluster) {
    let Some(allowlist) = &tenant.egress else { return };
    if !tenant.pods.is_empty() {
        let targets = allowlist.rules.iter().map(|rule| &rule.target);
        groups::fill(out, TABLE, name, targets, members, cluster);
    }
    if let Some(uid) = tenant.uid {
        users::group_members(out, uid, allowlist, members, cluster);
    }
}

pub fn callers(out: &mut Fragment, name: &str, tenant: &TenantState) {
    let Some(allowlist) = &tenant.egress else { return };
    if !tenant.pods.is_empty() {
        pods::callers(out, name, allowlist, &tenant.pods);
    }
    for &member in tenant.members.iter() {
        if !tenant.pods.is_empty() {
            pods::member(out, name, member);
        }
        if let Some(uid) = tenant.uid {
            users::member(out, uid, member);
        }
    }
}

/// Opens an address for one rule, which is given after the id of its hosts.
pub fn learnt(
    out: &mut Fragment,
    name: &str,
    tenant: &TenantState,
    (hosts, rule): (&str, &AllowlistRule),
    place: DestinationField,
    address: IpAddr,
) {
    if !tenant.pods.is_empty() {
        pods::learnt(out, name, hosts, place, address);
    }
    if let Some(uid) = tenant.uid.filter(|_| rule.is_for(None)) {
        users::learnt(out, uid, &rule.target, place, address);
    }
}
