//! From the [`World`] to the ruleset: one module for each table.
//!
//! Only a connection's first packet is judged. Each layer is a table that rejects the packet or lets it pass; the
//! table of [`callers`] comes last, and labels what passed them all. Every later packet costs each table one test of
//! that label, however many tenants and rules there are.

mod callers;
pub mod denial;
mod egress;
mod forwarding;
mod layer;
mod targets;

use std::net::IpAddr;

use postern_policy::HostName;

use crate::nft::Fragment;
use crate::world::World;

/// The pieces that are rendered apart, so that a frequent small change does not render a large rare one again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Node,
    Policy(String),
    /// A tenant's allowlist.
    Allowlist(String),
    /// Its pods and its user, wherever a table lists them.
    Callers(String),
    /// One address that it has learnt.
    Learnt(String, IpAddr),
}

/// `names` are those that stand for the address of a [`Part::Learnt`].
pub fn render(part: &Part, world: &World, names: &[HostName]) -> Fragment {
    let mut fragment = Fragment::default();
    let out = &mut fragment;
    match part {
        Part::Node => callers::node(out, &world.node),
        Part::Policy(key) => {
            world.policies.get(key).into_iter().for_each(|state| forwarding::policy(out, key, state, &world.node))
        }
        Part::Allowlist(name) => {
            world.tenants.get(name).into_iter().for_each(|tenant| egress::allowlist(out, name, tenant, &world.node));
        }
        Part::Callers(name) => {
            if let Some(tenant) = world.tenants.get(name) {
                let subjections = world.subjections(name);
                callers::tenant(out, tenant, &subjections);
                egress::callers(out, name, tenant);
                forwarding::callers(out, &subjections);
            }
        }
        Part::Learnt(name, address) => {
            if let Some(tenant) = world.tenants.get(name).filter(|_| !names.is_empty()) {
                let learnt =
                    targets::Learnt { address: *address, side: world.node.cluster.side((*address).into()), names };
                egress::learnt(out, name, tenant, &learnt);
                forwarding::learnt(out, &world.subjections(name), &learnt);
            }
        }
    }
    fragment
}
