//! What Postern's rules mean.
//!
//! [`rules::Layers::judge`] is the one evaluator. The command line, the node daemon's re-judging of live flows and the tests'
//! oracle all call it, and the kernel's verdict must equal its verdict. Nothing here does I/O or reads a clock.

mod address;
mod cluster;
mod connection;
mod crossing;
pub mod federation;
pub mod gateway;
mod host;
mod key;
mod port;
pub mod private;
mod ranges;
mod release_0_2_0;
mod resolution;
pub mod rules;

pub use address::{Cidr, CidrError, CidrList};
pub use cluster::{Cluster, DNS_PORT, Side};
pub use connection::{Caller, Connection, Endpoint, TENANT_UIDS, Transport};
pub use crossing::Crossing;
pub use host::{HostError, HostIndex, HostName, HostPattern, is_endpoint};
pub use key::{KeyError, PublicKey, SecretKey};
pub use port::{PortError, PortList, PortRange, Protocol};
pub use ranges::Ranges;
pub use release_0_2_0::{Layers, Target, Verdict, egress, forwarding};
pub use resolution::{DEFAULT_CLUSTER_DOMAIN, MAX_ALIAS_CHAIN, NameScope};
pub use rules::Exemption;
