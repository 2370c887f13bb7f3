//! Names that the DNS server on `outside` answers for. Every resolver of the cluster forwards to it.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use tempfile::NamedTempFile;

use crate::cluster::state_dir;
use crate::protocol::DnsRecord;

/// The server's own address. It is not a resolver that pods or nodes are configured with.
pub const SERVER: &str = "198.51.100.53";

/// The ClusterIP that pods ask.
pub const CLUSTER_DNS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 96, 0, 10));
/// What each node's `/etc/resolv.conf` names.
pub const NODE_RESOLVER: IpAddr = IpAddr::V4(Ipv4Addr::new(172, 30, 0, 2));

/// Sets the answer for a name, or for every name under `*.SUFFIX`.
pub fn publish(name: &str, record: &DnsRecord) -> Result<()> {
    let records = state_dir().join("dns");
    // The server must never read half a file.
    let mut file = NamedTempFile::new_in(&records)?;
    file.write_all(&serde_json::to_vec(record)?)?;
    Ok(fs::rename(file.into_temp_path(), records.join(name))?)
}

/// A plain record that lives for five minutes.
pub fn record(addresses: impl IntoIterator<Item = IpAddr>) -> DnsRecord {
    DnsRecord { addresses: addresses.into_iter().collect(), ttl: 300, ..DnsRecord::default() }
}
