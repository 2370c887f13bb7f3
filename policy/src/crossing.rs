//! Who may open connections into a bridge's tunnel.

use crate::{Caller, CidrList, Connection};

/// A bridge whose remote ranges belong to its tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crossing<'a> {
    pub bridge: &'a str,
    pub remote: &'a CidrList,
    /// Namespaces. None, while the bridge carries nothing.
    pub senders: &'a [String],
}

impl Crossing<'_> {
    pub fn concerns(&self, connection: &Connection) -> bool {
        connection.delivered.address.is_some_and(|address| self.remote.contains(address))
    }

    pub fn admits(&self, caller: &Caller) -> bool {
        caller.transport.is_local() && caller.tenant.as_ref().is_some_and(|tenant| self.senders.contains(tenant))
    }
}
