//! Tests of the VPN that break something on purpose, or that measure time. Each runs alone.

mod cuts;
mod patient;

pub use self::cuts::lives_until;
