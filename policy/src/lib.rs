//! What Postern's rules mean.
//!
//! [`Layers::judge`] is the one evaluator. The command line, the node daemon's re-judging of live flows and the tests'
//! oracle all call it, and the kernel's verdict must equal its verdict. Nothing here does I/O or reads a clock.

mod address;
mod cluster;
mod connection;
mod crossing;
pub mod egress;
pub mod federation;
pub mod forwarding;
pub mod gateway;
mod host;
mod key;
mod port;
pub mod private;
mod ranges;
mod resolution;
mod target;
mod verdict;

pub use address::{Cidr, CidrError, CidrList};
pub use cluster::{Cluster, DNS_PORT, Side};
pub use connection::{Caller, Connection, Endpoint, TENANT_UIDS, Transport};
pub use crossing::Crossing;
pub use host::{HostError, HostIndex, HostName, HostPattern, is_endpoint};
pub use key::{KeyError, PublicKey, SecretKey};
pub use port::{PortError, PortList, PortRange, Protocol};
pub use ranges::Ranges;
pub use resolution::{DEFAULT_CLUSTER_DOMAIN, MAX_ALIAS_CHAIN, NameScope};
pub use target::Target;
pub use verdict::{Exemption, Layers, Verdict};
