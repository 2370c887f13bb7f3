//! nftables as plain data, and the transactions that make the kernel equal to it.
//!
//! Features describe what they need as [`Fragment`]s. The [`Ledger`] knows the union of the fragments in force and
//! works out what a change adds and removes; the [`Nftables`] sends that as one transaction.

mod field;
mod item;
mod kernel;
mod keys;
mod ledger;
mod patch;
mod refusal;
mod rule;
mod support;
mod table;
mod wire;

pub use field::{ETHER_TYPE_ARP, Family, Field, Load};
pub use item::{Fragment, Item};
pub use kernel::{Committer, Nftables, SetReader, TamperMonitor};
pub use ledger::{Changes, Ledger, Proposal};
pub use refusal::Refusal;
pub use rule::{Rule, Verdict};
pub use support::{LINK_OPTIONS, NF_TABLES_OPTION};
pub use table::{Chain, Hook, Set, SetKind, Table};
