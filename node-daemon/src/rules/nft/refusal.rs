//! Why a transaction failed.

use std::io;

use nix::errno::Errno;

use super::table::Table;

/// The kernel took none of a transaction.
#[derive(Debug, thiserror::Error)]
#[error("{step}: {cause}{}", if self.foreign_table().is_some() { ": another process owns the table" } else { "" })]
pub struct Refusal {
    pub step: String,
    /// The table of the message that was refused, if it was one message.
    pub table: Option<Table>,
    pub cause: io::Error,
}

impl Refusal {
    pub fn at(step: &str) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { step: step.to_owned(), table: None, cause }
    }

    /// The table that another process has locked, if that is the cause.
    pub fn foreign_table(&self) -> Option<Table> {
        self.table.filter(|_| self.cause.raw_os_error() == Some(Errno::EPERM as i32))
    }

    /// Whether the kernel holds something that we did not know of. What is missing from an unlocked table, the monitor
    /// reports; here `ENOENT` is as likely to be a module that the kernel lacks.
    pub fn suggests_drift(&self) -> bool {
        self.cause.raw_os_error() == Some(Errno::EEXIST as i32)
    }
}
