//! What Postern notes on a tracked connection, in the top bits of its conntrack labels.
//!
//! Labels rather than the mark, because CNIs and meshes overwrite the mark. A rule can only set labels; the daemon
//! can clear them too.

/// The 16 bits from here on hold the UID that opened the connection, or zero. A closed socket that is still draining
/// has no UID of its own.
pub const UID_SHIFT: u32 = 96;
pub const UID: u128 = 0xffff << UID_SHIFT;
/// Every layer has let it through, and need not look at it again.
pub const ADMITTED: u128 = 1 << 112;
/// A change has withdrawn it. Its entry stays: without one the far side could speak first and reopen it as a reply.
pub const CUT: u128 = 1 << 113;
/// Another caller has taken over its addresses and ports, so each packet is judged as if it were the first.
pub const SHARED: u128 = 1 << 114;
/// It is admitted and carries no DNS, so only a cut concerns it from now on. Release 0.2.0 set the bit before this one.
pub const SETTLED: u128 = 1 << 116;

pub fn stamp(uid: u32) -> u128 {
    u128::from(uid) << UID_SHIFT & UID
}

pub fn stamped_uid(labels: u128) -> Option<u32> {
    Some(((labels & UID) >> UID_SHIFT) as u32).filter(|&uid| uid != 0)
}
