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
mod ports;
mod private;
mod targets;

use std::net::IpAddr;

use postern_policy::HostName;

pub use self::admission::admission;
pub use self::callers::openers;
use crate::nft::Fragment;
use crate::world::World;

/// The pieces that are rendered apart, so that a frequent small change does not render a large rare one again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Node,
    Bridge(String),
    Policy(String),
    /// A tenant's allowlist.
    Allowlist(String),
    /// Its pods, user, peers and addresses, wherever a table lists them, and its grants.
    Callers(String),
    /// One address that it has learnt.
    Learnt(String, IpAddr),
}

/// `names` are those that stand for the address of a [`Part::Learnt`].
pub fn render(part: &Part, world: &World, names: &[HostName]) -> Fragment {
    let mut fragment = Fragment::default();
    fill(&mut fragment, part, world, names);
    fragment
}

/// `None` if the part's subject is gone.
fn fill(out: &mut Fragment, part: &Part, world: &World, names: &[HostName]) -> Option<()> {
    let node = &world.node;
    match part {
        Part::Node => {
            callers::node(out, node);
            ports::node(out, node);
            private::node(out, node);
            gateway::node(out, node);
            federation::node(out, node);
        }
        Part::Bridge(key) => federation::bridge(out, key, world.bridges.get(key)?, node),
        Part::Policy(key) => forwarding::policy(out, key, world.policies.get(key)?, world),
        Part::Allowlist(name) => egress::allowlist(out, name, world.tenants.get(name)?, node),
        Part::Callers(name) => {
            let (tenant, subjections) = (world.tenants.get(name)?, world.subjections(name));
            callers::tenant(out, tenant, &subjections);
            egress::callers(out, name, tenant);
            forwarding::callers(out, &subjections);
            private::tenant(out, tenant, node);
            gateway::tenant(out, tenant, node);
            federation::tenant(out, name, tenant, world);
        }
        Part::Learnt(name, address) => {
            let tenant = world.tenants.get(name).filter(|_| !names.is_empty())?;
            let learnt = targets::Learnt { address: *address, side: node.cluster.side((*address).into()), names };
            egress::learnt(out, name, tenant, &learnt);
            forwarding::learnt(out, &world.subjections(name), &learnt);
        }
    }
    Some(())
}
