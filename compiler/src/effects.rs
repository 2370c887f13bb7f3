//! What compiling needs done outside itself, and how it learns what has been done.
//!
//! For example, a new peer has no address. Compiling its tenant leaves it out of the Plan and asks for a number. The
//! operator stores an Allocation and compiles the tenant again, and this time [`Provisioned::number`] has the answer.

use std::fmt;
use std::ops::RangeInclusive;

use postern_crds::internal::{AllocationSpec, digest};
use postern_runtime::Key;

use crate::objects::{ObjectHeader, ObjectId, StatusField};

/// Something that should be so. Each compilation states all of its effects anew, so performing one twice must do nothing.
#[derive(Debug)]
pub enum Effect {
    /// Give the holder a number that fits the request, and release any other that it has.
    AllocateNumber(NumberRequest),
    /// Record a grant's expiry, unless one is recorded already.
    RecordExpiry(AllocationSpec),
    /// Remember that this tenant holds the UID.
    AssignUid {
        uid: u32,
        tenant: String,
    },
    WriteSecret(WantedSecret),
}

/// What earlier effects have achieved. It must reflect every effect of one compilation before the next begins, if only as
/// pending. Otherwise two tenants could be given the same thing.
pub trait Provisioned {
    fn number(&self, request: &NumberRequest) -> Claim;

    /// The peers that have a number for this public key, or are being given one.
    fn key_holders(&self, public_key: &str) -> Vec<Key>;

    /// The grant's Allocation, once it is stored.
    fn recorded_expiry(&self, grant: &Key) -> Option<&AllocationSpec>;

    fn uid_holder(&self, uid: u32) -> Option<&str>;

    fn secret(&self, wanted: &WantedSecret) -> SecretState;

    /// Whether this peer or grant has an Allocation or a Secret, or is being given one.
    fn has_served(&self, object: &ObjectId) -> bool;
}

/// What an Allocation is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    Node,
    Peer,
    Grant,
}

/// Asks for a node's index or a peer's number. The holder keeps it for as long as it makes the same request.
#[derive(Clone, Debug, PartialEq)]
pub struct NumberRequest {
    pub pool: Pool,
    pub spec: AllocationSpec,
    pub range: RangeInclusive<u16>,
}

/// The answer to a [`NumberRequest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Held(u16),
    /// It is not stored yet. The holder is compiled again when it is.
    Pending,
    /// Every number of the range is taken.
    Exhausted,
}

/// A Secret in its owner's namespace, with a peer's configuration or a grant's token.
pub struct WantedSecret {
    pub owner: ObjectId,
    pub owner_uid: String,
    pub name: String,
    /// The Secret's one entry.
    pub key: &'static str,
    pub content: String,
    /// Changes whenever the Secret must be written again: with its content, its owner, or a request to retry.
    pub digest: String,
    /// Whether the owner's status already names the Secret, for the owner's current generation.
    pub is_in_status: bool,
}

impl WantedSecret {
    /// `field` is where the owner's status names the Secret.
    pub(crate) fn new(
        owner: &ObjectHeader,
        suffix: &str,
        key: &'static str,
        content: String,
        field: StatusField,
    ) -> Self {
        let ObjectHeader { id, revision, status, .. } = owner;
        Self {
            owner: id.clone(),
            owner_uid: revision.uid.clone(),
            name: postern_crds::secret_name(&id.key.name, suffix),
            key,
            digest: digest(format!("{} {:?} {content}", revision.uid, revision.retry)),
            content,
            is_in_status: status.has(field) && status.common.observed_generation == Some(revision.generation),
        }
    }
}

/// The content is left out, since it holds a key or a token.
impl fmt::Debug for WantedSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WantedSecret").field("owner", &self.owner).field("name", &self.name).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SecretState {
    Stored,
    Pending,
    /// The last write failed with this error, and another will follow.
    Failed(String),
}
