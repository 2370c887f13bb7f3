//! Postern on a real cluster, seen from the outside. `e2e/suite.sh` runs it.

mod bridges;
mod cli;
mod conformance;
mod decisions;
mod disruptive;
mod egress;
mod forwarding;
mod gitops;
mod hosts;
mod pod_namespaces;
mod private;
mod release;
mod transit;
mod upgrade;
mod vpn;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

/// Addresses of `outside`, in both families, that tests put into their rules.
const LISTED: [IpAddr; 2] = [v4(192, 0, 2, 10), v6(0x10)];
/// A second pair, for a second rule.
const ALSO_LISTED: [IpAddr; 2] = [v4(192, 0, 2, 20), v6(0x20)];
/// A pair that tests leave out of their rules.
const UNLISTED: [IpAddr; 2] = [v4(198, 51, 100, 99), v6(0x99)];

const fn v4(a: u8, b: u8, c: u8, d: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(a, b, c, d))
}

/// `2001:db8::{host}`
const fn v6(host: u16) -> IpAddr {
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host))
}
