//! The node daemon. Its modules follow the stages of one round:
//!
//! | Module | Stage |
//! |---|---|
//! | [`desired`] | What the Plans say that this node should enforce |
//! | [`host`] | What is on the node: pods, links, addresses and resolvers |
//! | [`nri`] | The container runtime's word of each pod, whose containers wait for their rules |
//! | [`rules`] | The nftables rules for both together, and the open connections that they concern |
//! | [`dns`] | The addresses that host names stand for, learnt on a thread of its own |
//! | [`flows`] | The connections that are recorded for users, on another thread |
//! | [`network`] | Tunnels, private addresses and routes |
//! | [`report`] | What is in force, what has failed, and when that is retried |
//!
//! [`daemon`] runs them in order. The library exists for the daemon's own program, tests and benchmarks. It is no
//! interface for others.
#![doc(hidden)]

pub mod daemon;
pub mod desired;
pub mod dns;
pub mod flows;
pub mod host;
pub mod metrics;
mod netlink;
pub mod network;
pub mod nri;
pub mod place;
pub mod report;
pub mod rules;
pub mod settings;
mod state_file;
pub mod transit;
