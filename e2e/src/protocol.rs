//! What the suite and the `probe` program say to each other.
//!
//! `probe session` reads one [`Request`] a line and writes one `Result<_, String>` a line, both as JSON. A session
//! stays open, so a test can connect within a millisecond of an event, which `kubectl exec` is too slow for.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The pause between two packets of a flow, or two of its connection attempts.
pub const TICK: Duration = Duration::from_millis(20);

/// How long an attempt usually waits.
pub const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Protocol {
    Tcp,
    Udp,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Sends a byte to `HOST:PORT`, after looking the host up if it is a name. Answers with an [`Attempt`].
    Connect { protocol: Protocol, target: String, patience: Duration },
    /// Answers with the addresses that the C library finds for a name.
    LookUp { name: String },
    /// Asks one resolver for a name's IPv4 addresses, once and over UDP. Answers with a [`Reply`], or with none.
    Query { resolver: IpAddr, name: String },
    /// Asks a resolver for ever new names under `domain`, as fast as it answers. Answers with the number of that flow.
    Flood { resolver: IpAddr, domain: String },
    /// Opens this many UDP flows to the ports from 10,000 on, of one address, with one datagram each.
    Spray { target: IpAddr, count: u32 },
    /// Sends one datagram from an address that is not the caller's.
    Forge { source: IpAddr, target: SocketAddr },
    /// Writes until the connection takes no more, then closes it. Answers with the number of bytes written.
    Abandon { target: SocketAddr },
    /// Answers with the number of the new flow.
    StartFlow { protocol: Protocol, style: Style, target: SocketAddr },
    /// Answers with the flow's [`Progress`].
    Progress { flow: usize },
    /// Makes a flow stop sending. It still counts what arrives.
    StopFlow { flow: usize },
    /// Starts the session's echo server on TCP and UDP. Port 0 picks a free one. Answers with the port.
    Listen { port: u16 },
    /// Answers with what the server has [`Received`].
    Received,
    /// Makes the server send a byte to every client that it has heard from.
    Speak,
    /// Makes the server leave TCP data unread, or read it again.
    Pause { paused: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    /// One connection that sends a byte every [`TICK`].
    Steady,
    /// One connection that sends one byte and then only listens.
    Quiet,
    /// A new connection every [`TICK`].
    Reconnecting,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Connected,
    /// A reset, an ICMP error, or the local kernel's refusal to send.
    Refused,
    TimedOut,
    Failed(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub outcome: Outcome,
    /// The address that was dialled, unless the look-up failed.
    pub address: Option<SocketAddr>,
    pub elapsed: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub addresses: Vec<IpAddr>,
    pub elapsed: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub sent: u64,
    pub answered: u64,
    pub first_error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Received {
    pub connections: u64,
    pub bytes: u64,
}

/// What `probe first-contact` prints.
#[derive(Debug, Serialize, Deserialize)]
pub struct FirstContact {
    /// From the start of the program to its first connection to the allowed address.
    pub allowed_after: Duration,
}

/// How `probe dns` answers for a name. It lies, as JSON, in a file named after the name, or `*.SUFFIX`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DnsRecord {
    pub addresses: Vec<IpAddr>,
    pub ttl: u32,
    /// Makes the name an alias of another.
    pub cname: Option<String>,
    /// Gives one address an answer, each in turn.
    pub rotate: bool,
    /// Truncates every answer over UDP.
    pub tcp_only: bool,
    /// Answers with SERVFAIL.
    pub fail: bool,
}
