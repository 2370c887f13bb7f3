//! nftables as plain data, and the transactions that make the kernel equal to it.
//!
//! Features describe what they need as [`Fragment`]s. The [`Ledger`] knows the union of the fragments in force and
//! works out what a change adds and removes; the [`Kernel`] sends that as one transaction.

mod field;
mod item;
mod kernel;
mod keys;
mod ledger;
mod patch;
mod rule;
mod support;
mod wire;

pub use field::{ETHER_TYPE_ARP, Family, Field, Load};
pub use item::{Chain, Fragment, Hook, Item, Set, SetKind, Table};
pub use kernel::{Committer, Kernel, Monitor, Refusal};
pub use ledger::{Changes, Ledger, Proposal};
pub use rule::{Rule, Verdict};
pub use support::NF_TABLES_OPTION;
