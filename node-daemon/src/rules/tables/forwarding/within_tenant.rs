//! The conditions for a policy's `withinTenant`.
//!
//! Pairs of a pod and each of its tenant's pods would be too many elements, and a node has few tenants with pods. So each of
//! those has a condition of its own. Users are many, and each has one address for each of its tenant's pods.
//!
//! ```text
//! ip saddr @callers_acme_ipv4 ip daddr @own_acme_ipv4
//! meta skuid . ip daddr @users_own_ipv4
//! ```

use std::sync::Arc;

use super::TABLE;
use crate::netlink::octets;
use crate::rules::applied::{AppliedState, Identity, PolicyBinding, TenantState};
use crate::rules::nft::{Family, Field, Fragment, Rule, Set, SetKind};
use crate::rules::tables::layer::{CallerKind, caller_set};
use crate::rules::tables::private;

fn callers(tenant: &str, family: Family) -> Arc<Set> {
    caller_set(TABLE, &format!("callers_{tenant}"), SetKind::Keys, Field::Source(family))
}

fn own(tenant: &str, family: Family) -> Arc<Set> {
    TABLE.set(format!("own_{tenant}_{}", family.name()), SetKind::Keys, &[Field::Destination(family)])
}

fn users_own(family: Family) -> Arc<Set> {
    TABLE.set(format!("users_own_{}", family.name()), SetKind::Keys, &[Field::Uid, Field::Destination(family)])
}

/// Alternatives, of which one holds if the destination is the caller's own tenant's.
pub fn conditions(kind: CallerKind, applied: &AppliedState) -> Vec<Rule> {
    let mut conditions = Vec::from_iter(private::to_a_tenant(&applied.node));
    for family in Family::BOTH {
        let to = Field::Destination(family);
        if kind == CallerKind::Users {
            conditions.push(Rule::new().lookup([Field::Uid, to], &users_own(family)));
            continue;
        }
        for (name, _) in applied.tenants.iter().filter(|(_, tenant)| tenant.has_callers_by_address()) {
            let from_it = Rule::new().lookup([Field::Source(family)], &callers(name, family));
            conditions.push(from_it.lookup([to], &own(name, family)));
        }
    }
    conditions
}

/// Fills the sets for one tenant.
pub fn tenant(out: &mut Fragment, name: &str, tenant: &TenantState, bindings: &[PolicyBinding<'_>]) {
    let concerned =
        Vec::from_iter(bindings.iter().filter(|it| it.policy.lists.has_within_tenant).map(|it| it.identity));
    let mut by_address = false;
    for &identity in &concerned {
        if let Identity::Address(address) = identity {
            out.key(&callers(name, Family::of(address)), octets(address));
            by_address = true;
        }
    }
    let user = tenant.uid.map(Identity::User).filter(|user| concerned.contains(user));
    for &member in tenant.members.iter() {
        if by_address {
            out.key(&own(name, Family::of(member)), octets(member));
        }
        if let Some(user) = user {
            out.key(&users_own(Family::of(member)), [user.key(), octets(member)].concat());
        }
    }
}
