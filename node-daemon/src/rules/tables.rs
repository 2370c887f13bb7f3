//! From the [`World`] to the ruleset: one module for each feature's table.
//!
//! Allowlists and policies judge only a connection's first packet. Each is a table that rejects the packet or lets it
//! pass; the table of [`callers`] comes last, and labels what passed them all. Every later packet costs each table one
//! test of that label, however many tenants and rules there are.
//!
//! The tables of private addresses and tunnels judge every packet of theirs, by a few lookups, and pass all others at
//! their first rule.

mod admission;
mod callers;
pub mod denial;
mod egress;
mod federation;
mod forwarding;
mod gateway;
mod layer;
mod learnt;
mod ports;
mod private;
mod targets;

pub use self::admission::admission;
use self::callers::Snooping;
pub use self::callers::{QUERY_LIFETIME, openers};
pub use self::learnt::HostTargets;
use crate::nft::{Fragment, Table};
use crate::world::World;

/// The pieces that are rendered apart, so that a frequent small change does not render a large rare one again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Node,
    /// What is there once for all callers, if there are any: the rules for DNS, and the layers' sets of addresses.
    Shared,
    Bridge(String),
    Policy(String),
    /// A tenant's allowlist.
    Allowlist(String),
    /// Its pods, user, peers and addresses, wherever a table lists them, and its grants.
    Callers(String),
}

/// All that [`Part::Shared`] depends on, besides the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    allowlists: bool,
    policies: bool,
    host_rules: bool,
}

impl Demand {
    pub fn of(world: &World) -> Self {
        Self {
            allowlists: world.tenants.values().any(|tenant| tenant.is_restricted_here()),
            policies: !world.policies.is_empty(),
            host_rules: world.has_host_rules(),
        }
    }
}

pub fn render(part: &Part, world: &World) -> Fragment {
    let mut fragment = Fragment::default();
    fill(&mut fragment, part, world);
    fragment
}

/// `None` if the part's subject is gone.
fn fill(out: &mut Fragment, part: &Part, world: &World) -> Option<()> {
    let node = &world.node;
    match part {
        Part::Node => {
            callers::node(out, node);
            ports::node(out, node);
            private::node(out, node);
            gateway::node(out, node);
            federation::node(out, node);
        }
        Part::Shared => shared(out, world),
        Part::Bridge(key) => federation::bridge(out, key, world.bridges.get(key)?, node),
        Part::Policy(key) => forwarding::policy(out, key, world.policies.get(key)?, world),
        Part::Allowlist(name) => egress::allowlist(out, name, world.tenants.get(name)?, node),
        Part::Callers(name) => {
            let (tenant, subjections) = (world.tenants.get(name)?, world.subjections(name));
            callers::tenant(out, name, tenant, &subjections, node);
            egress::callers(out, name, tenant);
            forwarding::callers(out, &subjections);
            private::tenant(out, tenant, node);
            gateway::tenant(out, name, tenant, node);
            federation::tenant(out, name, tenant, world);
        }
    }
    Some(())
}

fn shared(out: &mut Fragment, world: &World) {
    let (demand, node) = (Demand::of(world), &world.node);
    for (table, exists) in [(Table::Egress, demand.allowlists), (Table::Forwarding, demand.policies)] {
        if exists {
            layer::fill_shared_sets(out, table, node);
        }
    }
    if demand.allowlists || demand.policies || node.holds_unknown_links {
        callers::listen(out, node, if demand.host_rules { Snooping::Hold } else { Snooping::Copy });
    }
}
