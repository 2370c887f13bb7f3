//! Forwarding policies.

mod changes;
mod evaluation;
mod namespaces;
mod visibility;
mod warnings;
