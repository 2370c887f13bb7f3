//! From a tenant's Plan to what it means on this node, at this moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::Timestamp;
use kube::core::{Selector, SelectorExt};
use postern_crds::internal::{HostUser, TenantPlan};
use postern_policy::private::Tenancy;
use postern_policy::rules::{Allowlist, Group};

use crate::rules::applied::{LocalPeer, NodeState, TenantState};

#[derive(Default)]
pub struct PlannedTenant {
    /// Taken out of `content`, to be shared with the applied state.
    pub egress: Option<Arc<Allowlist>>,
    pub audit: Option<Arc<Allowlist>>,
    content: TenantPlan,
}

impl PlannedTenant {
    pub fn new(mut content: TenantPlan) -> Self {
        // A copy has none of the spare room that parsing leaves in its lists.
        let [egress, audit] =
            [&mut content.egress, &mut content.audit].map(|it| it.take().map(|it| Arc::new(it.clone())));
        Self { egress, audit, content: content.clone() }
    }

    pub fn groups(&self) -> BTreeSet<&Group> {
        self.egress.iter().chain(&self.audit).flat_map(|list| list.groups()).collect()
    }

    /// Whether an enforced rule is for some of its pods only.
    pub fn selects_pods(&self) -> bool {
        self.egress.iter().flat_map(|list| &list.rules).any(|rule| rule.pod_selector.is_some())
    }

    pub fn scopes(&self) -> &[String] {
        &self.content.scopes
    }

    pub fn uid(&self) -> Option<u32> {
        self.content.user.as_ref().map(|user| user.uid)
    }

    /// Whether it has anything that a forged source could reach.
    pub fn has_private_things(&self) -> bool {
        !self.content.listeners.is_empty() || !self.content.peers.is_empty()
    }

    /// When a peer or a grant next expires.
    pub fn next_expiry(&self, now: Timestamp) -> Option<Timestamp> {
        let peers = self.content.peers.iter().filter_map(|peer| peer.expires);
        peers.chain(self.content.grants.iter().map(|grant| grant.expires)).filter(|&expiry| expiry > now).min()
    }

    /// Without its pods. `labels` are the Node's. Unless it `holds_uid`, another tenant has taken over its user.
    pub fn on_node(
        &self,
        node: &NodeState,
        labels: &BTreeMap<String, String>,
        holds_uid: bool,
        now: Timestamp,
    ) -> TenantState {
        let content = &self.content;
        let user = if holds_uid { content.user.as_ref() } else { None };
        // A selector that cannot be read selects this node: the user is restricted rather than forgotten.
        let lives_here = |user: &&HostUser| {
            let selector = user.nodes.as_deref().and_then(|nodes| Selector::try_from(nodes.clone()).ok());
            selector.is_none_or(|selector| selector.matches(labels))
        };
        let uid = user.filter(lives_here).map(|user| user.uid);
        let mut tenant = TenantState {
            uid,
            scopes: content.scopes.clone(),
            egress: self.egress.clone(),
            audit: self.audit.clone(),
            ..TenantState::default()
        };
        let Some((plan, fabric)) = node.cluster.private.zip(node.fabric.as_ref()) else { return tenant };

        if let Some(user) = user {
            let needs_address =
                |index: &u16| uid.is_some() || content.listeners.iter().any(|listener| listener.index == *index);
            tenant.address = node.index().filter(needs_address).map(|index| plan.tenant_address(index, user.uid));
            tenant.tenancy = Some(Tenancy { uid: user.uid, listeners: content.listeners.clone() });
        }
        if node.is_gateway() {
            let peers =
                content.peers.iter().filter(|peer| peer.expires.is_none_or(|expiry| now < expiry)).filter_map(|peer| {
                    Some(LocalPeer {
                        name: peer.name.clone(),
                        key: peer.key,
                        expires: peer.expires,
                        addresses: fabric.peer_addresses(plan, peer.number)?,
                    })
                });
            tenant.peers = peers.collect();
            tenant.exposed.clone_from(&content.exposed);
            tenant.grants = content.grants.iter().filter(|grant| now < grant.expires).cloned().collect();
        }
        tenant
    }
}
