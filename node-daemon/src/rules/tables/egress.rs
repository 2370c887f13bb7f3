//! `inet tenant_egress`: the allowlists of the restricted tenants that have a pod or a user on this node.

mod pods;
mod slots;
mod users;

use std::net::IpAddr;

use postern_policy::PortList;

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

pub fn callers(out: &mut Fragment, name: &str, tenant: &TenantState) {
    if tenant.egress.is_none() {
        return;
    }
    for pod in &tenant.pods {
        pods::caller(out, name, pod.address);
    }
    for &member in &tenant.members {
        if !tenant.pods.is_empty() {
            pods::member(out, name, member);
        }
        if let Some(uid) = tenant.uid {
            users::member(out, uid, member);
        }
    }
}

/// Opens an address for one rule, which is given as the id of its hosts and its ports.
pub fn learnt(
    out: &mut Fragment,
    name: &str,
    tenant: &TenantState,
    (hosts, ports): (&str, &PortList),
    place: DestinationField,
    address: IpAddr,
) {
    if !tenant.pods.is_empty() {
        pods::learnt(out, name, hosts, place, address);
    }
    if let Some(uid) = tenant.uid {
        users::learnt(out, uid, ports, place, address);
    }
}
