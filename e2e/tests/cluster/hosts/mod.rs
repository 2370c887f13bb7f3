//! Rules that name hosts, and the addresses that Postern learns for them from DNS answers.

mod answers;
mod isolation;
mod patterns;
mod resolution;
mod services;

use std::net::IpAddr;

use crate::v4;

/// The `n`th of 65,535 addresses of `outside`.
pub fn nth_address(n: u16) -> IpAddr {
    let [c, d] = (n + 1).to_be_bytes();
    v4(10, 1, c, d)
}
