//! Tests of the VPN that break something on purpose, or that measure time. Each runs alone.

mod crowd;
mod cuts;
mod gateway;

pub use self::cuts::lives_until;
