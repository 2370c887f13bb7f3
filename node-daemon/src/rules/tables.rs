//! From the [`AppliedState`] to the ruleset: one module for each feature's table.
//!
//! Allowlists and policies judge only a connection's first packet. Each is a table that rejects the packet or lets it
//! pass; the table of [`callers`] comes last, and labels what passed them all. Every later packet costs each table one
//! test of that label, however many tenants and rules there are.
//!
//! The tables of private addresses and tunnels judge every packet of theirs, by a few lookups, and pass all others at
//! their first rule.

mod admission;
mod bridge_ports;
mod callers;
pub mod denial;
mod egress;
mod federation;
mod forwarding;
mod gateway;
mod groups;
mod layer;
mod learnt;
mod pod;
mod private;
pub mod recording;
mod reject;
mod services;
mod targets;
mod transit;

use postern_policy::rules::Groups;

pub use self::admission::admission;
use self::callers::Snooping;
pub use self::callers::{QUERY_LIFETIME, openers};
pub use self::learnt::HostTargets;
pub use self::services::ServiceVerdicts;
use crate::rules::applied::AppliedState;
use crate::rules::nft::{Fragment, Table};

/// The pieces that are rendered apart, so that a frequent small change does not render a large rare one again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Node,
    /// What is there once for all callers, if there are any: the rules for DNS and for recording, and the layers' sets of addresses.
    Shared,
    Bridge(String),
    Policy(String),
    /// A tenant's allowlist.
    Allowlist(String),
    /// Its pods, user, peers and addresses, wherever a table lists them, and its grants.
    Callers(String),
    /// The members of the groups that its rules name, which can be all pods of the cluster.
    Groups(GroupOwner),
}

/// Whose rules name groups.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GroupOwner {
    Policy(String),
    Tenant(String),
}

impl GroupOwner {
    /// `None` if it is gone.
    pub fn groups<'a>(&self, applied: &'a AppliedState) -> Option<&'a Groups> {
        match self {
            Self::Policy(key) => Some(&applied.policies.get(key)?.groups),
            Self::Tenant(name) => Some(&applied.tenants.get(name)?.groups),
        }
    }
}

/// All that [`Part::Shared`] depends on, besides the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    allowlists: bool,
    policies: bool,
    audits: bool,
    host_rules: bool,
}

impl Demand {
    pub fn of(applied: &AppliedState) -> Self {
        Self {
            allowlists: applied.tenants.values().any(|tenant| tenant.is_restricted_here()),
            audits: applied.tenants.values().any(|tenant| tenant.is_audited_here()),
            policies: !applied.policies.is_empty(),
            host_rules: applied.has_host_rules(),
        }
    }
}

pub fn render(part: &Part, applied: &AppliedState) -> Fragment {
    let mut fragment = Fragment::default();
    fill(&mut fragment, part, applied);
    fragment
}

/// What [`Part::Groups`] has for these members alone. Each member gives its keys whatever the others are.
pub fn render_members(owner: &GroupOwner, members: &Groups, applied: &AppliedState) -> Fragment {
    let mut fragment = Fragment::default();
    fill_members(&mut fragment, owner, members, applied);
    fragment
}

fn fill_members(out: &mut Fragment, owner: &GroupOwner, members: &Groups, applied: &AppliedState) -> Option<()> {
    let cluster = &applied.node.cluster;
    match owner {
        GroupOwner::Policy(key) => forwarding::group_members(out, key, applied.policies.get(key)?, members, cluster),
        GroupOwner::Tenant(name) => egress::group_members(out, name, applied.tenants.get(name)?, members, cluster),
    }
    Some(())
}

/// `None` if the part's subject is gone.
fn fill(out: &mut Fragment, part: &Part, applied: &AppliedState) -> Option<()> {
    let node = &applied.node;
    match part {
        Part::Node => {
            callers::node(out, node);
            bridge_ports::node(out, node);
            private::node(out, node);
            gateway::node(out, node);
            federation::node(out, node);
        }
        Part::Shared => shared(out, applied),
        Part::Bridge(key) => federation::bridge(out, key, applied.bridges.get(key)?, node),
        Part::Policy(key) => forwarding::policy(out, key, applied.policies.get(key)?, applied),
        Part::Allowlist(name) => egress::allowlist(out, name, applied.tenants.get(name)?, node),
        Part::Groups(owner) => fill_members(out, owner, owner.groups(applied)?, applied)?,
        Part::Callers(name) => {
            let (tenant, bindings) = (applied.tenants.get(name)?, applied.policy_bindings(name));
            callers::tenant(out, name, tenant, &bindings, node);
            egress::callers(out, name, tenant);
            forwarding::callers(out, name, tenant, &bindings);
            private::tenant(out, tenant, node);
            gateway::tenant(out, name, tenant, node);
            federation::tenant(out, name, tenant, applied);
        }
    }
    Some(())
}

fn shared(out: &mut Fragment, applied: &AppliedState) {
    let (demand, node) = (Demand::of(applied), &applied.node);
    for (table, exists) in [(Table::Egress, demand.allowlists), (Table::Forwarding, demand.policies)] {
        if exists {
            layer::fill_shared_sets(out, table, node);
            recording::fill(out, table, node);
        }
    }
    if demand.audits {
        callers::audit::listen(out, node);
    }
    if demand.allowlists || demand.policies || demand.audits || node.holds_unknown_links {
        callers::listen(out, node, if demand.host_rules { Snooping::Queue } else { Snooping::Copy });
    }
}
