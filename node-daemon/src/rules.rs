//! The node's nftables rules, and the open connections that they concern.
//!
//! A change takes this way:
//!
//! 1. [`applied`] holds what is in force, resolved to this node's links and addresses. An `Update` replaces one subject.
//! 2. `tables` renders the parts that the update touches, with one module for each nftables table.
//! 3. [`nft`] works out the difference and sends it to the kernel as one transaction.
//! 4. [`enforcer`] drives these steps, and finds the subject at fault if the kernel refuses.
//! 5. [`pod_rules`] takes the same steps in each pod that has rules of its own.
//! 6. [`sweep`] judges the connections that were already open.
//! 7. [`saved`] writes the result to disk, for the time after a reboot.
//!
//! The daemon's loop talks only to `Firewall`, which owns all of these.

pub mod applied;
pub mod conntrack;
pub(crate) mod denials;
pub mod enforcer;
mod firewall;
mod inherited;
pub(crate) mod labels;
pub mod nft;
pub mod pod_rules;
pub mod saved;
pub mod sweep;
pub(crate) mod tables;

pub(crate) use self::firewall::{Firewall, SweepError};
