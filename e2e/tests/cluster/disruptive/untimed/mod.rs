//! Tests that measure no time. They run on the first cluster, while the second is still busy.

mod daemonless_nodes;
pub mod neighbours;
mod resolvers;
mod unenforceable;
