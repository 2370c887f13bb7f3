//! What is put in force in place of an update that the kernel refuses. None of it allows more than was allowed before.

use std::sync::Arc;

use postern_crds::internal::TunnelContent;
use postern_policy::rules::{Action, ExistingConnections};

use crate::rules::applied::{AppliedState, BridgeState, PolicyState, TenantState, Update};
use crate::rules::nft::Table;

/// Whether the update cannot be applied while another process owns `table`.
pub fn needs(update: &Update, table: Table) -> bool {
    match update {
        Update::Tenant(_, Some(tenant)) => table == Table::Egress && tenant.is_restricted_here(),
        Update::Bridge(_, Some(_)) => table == Table::Federation,
        Update::Policy(_, Some(_)) => table == Table::Forwarding,
        _ => false,
    }
}

fn with_tenant(update: &Update, change: impl FnOnce(&String, &TenantState) -> Option<TenantState>) -> Option<Update> {
    let Update::Tenant(name, Some(tenant)) = update else { return None };
    Some(Update::Tenant(name.clone(), Some(Arc::new(change(name, tenant)?))))
}

/// The tenant as it is in force, if that restricts the same user.
fn restricted_already<'a>(applied: &'a AppliedState, name: &str, new: &TenantState) -> Option<&'a Arc<TenantState>> {
    applied.tenants.get(name).filter(|old| old.is_restricted_here() && old.uid == new.uid)
}

/// The tenant with the allowlist that is in force, or else an empty one, and with no audit. Its peers and grants are the new ones, so a
/// refused allowlist holds up no revocation.
pub fn without_new_allowlist(update: &Update, applied: &AppliedState) -> Option<Update> {
    with_tenant(update, |name, tenant| {
        let old = restricted_already(applied, name, tenant);
        let egress = old.and_then(|old| old.egress.clone()).or_else(|| tenant.egress.as_ref().map(|_| Arc::default()));
        let groups = old.map(|old| old.groups.clone()).unwrap_or_default();
        (egress.is_some() || tenant.audit.is_some()).then(|| TenantState {
            egress,
            audit: None,
            groups,
            ..tenant.clone()
        })
    })
}

/// For a tenant that not even an empty allowlist could be given.
pub fn last_resort(update: &Update, applied: &AppliedState) -> Option<Update> {
    let Update::Tenant(name, Some(tenant)) = update else { return None };
    if restricted_already(applied, name, tenant).is_some() { None } else { without_own_table(update) }
}

/// The most that can be done without the update's own table: pods that are not classified are held.
pub fn without_own_table(update: &Update) -> Option<Update> {
    match update {
        Update::Bridge(key, Some(_)) => Some(Update::Bridge(key.clone(), None)),
        Update::Policy(key, Some(_)) => Some(Update::Policy(key.clone(), None)),
        _ => with_tenant(update, |_, tenant| Some(TenantState { egress: None, pods: Vec::new(), ..tenant.clone() })),
    }
}

/// The update with none of its own rules, so that it lets nothing through. `None` if it has none to lose.
pub fn closed(update: &Update) -> Option<Update> {
    match update {
        Update::Policy(key, Some(state)) if !state.policy.rules.is_empty() => {
            let mut policy = state.policy.clone();
            (policy.default, policy.existing_connections) = (Action::Deny, ExistingConnections::Keep);
            policy.rules.clear();
            Some(Update::Policy(key.clone(), Some(Arc::new(PolicyState::new(policy)))))
        }
        Update::Bridge(key, Some(bridge)) if bridge.tunnel.holder.is_some() => {
            let tunnel = TunnelContent { holder: None, ..bridge.tunnel.clone() };
            Some(Update::Bridge(key.clone(), Some(Arc::new(BridgeState { peer: bridge.peer.clone(), tunnel }))))
        }
        _ => with_tenant(update, |_, tenant| {
            (!tenant.egress_rules().is_empty()).then(|| TenantState { egress: Some(Arc::default()), ..tenant.clone() })
        }),
    }
}
