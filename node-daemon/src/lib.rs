//! The node daemon: observe, plan, apply, report.
//!
//! The library exists for the daemon's own program, tests and benchmarks. It is no interface for others.
#![doc(hidden)]

pub mod cleanup;
pub mod conntrack;
pub mod daemon;
mod denials;
pub mod dns;
mod documents;
pub mod enforcer;
mod handshakes;
mod inherited;
pub mod intent;
mod labels;
pub mod metrics;
mod netlink;
pub mod network;
mod nflog;
pub mod nft;
mod packet;
pub mod pods;
pub mod report;
pub mod saved;
mod setbacks;
pub mod settings;
mod state;
mod surroundings;
pub mod sweep;
mod tables;
pub mod world;
