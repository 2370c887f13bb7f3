//! Learns which addresses a name stands for, from the answers that callers really get.
//!
//! The [`Listener`] has a thread of its own, which holds each answer until its addresses are open. It shares the
//! [`Learning`] with the daemon's main loop, and gives each tenant's [`backlog`] a part of its time.

mod aliases;
mod answer;
mod askers;
mod backlog;
mod cache;
mod intake;
mod learning;
mod listener;
mod queue;
mod streams;

pub use cache::{DnsCache, Limits};
pub use intake::{Copied, copies_group};
pub use learning::{InForce, Learning};
pub use listener::Listener;
