//! Forwarding policies.

mod changes;
mod evaluation;
mod visibility;
mod warnings;
