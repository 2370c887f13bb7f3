//! Evidence that a pod's packets meet the rules, also against what netlink does not show, such as a tcx program.
//!
//! The daemon connects to the pod's TCP port 0, on which nothing can listen, and a rule gives that connection a source
//! outside the cluster. The pod's kernel answers with a reset to that address. The reset reaches the daemon only if
//! netfilter has seen it and translated it back. NetworkPolicy sees a connection from the node, which it always allows.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

/// The dummy address of RFC 7600, and one in the discard prefix of RFC 6666. No network routes them.
pub const SOURCES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)), IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1))];
pub const PORT: u16 = 0;

/// Long enough for TCP to send its SYN three times.
const TIMEOUT: Duration = Duration::from_secs(4);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Pending,
    Answered,
    /// It stays so during later attempts, until one is answered.
    Silent,
}

struct Probe {
    evidence: Evidence,
    /// One for each address of the pod, while an attempt is under way.
    sockets: Vec<Socket>,
    started: Instant,
    due: Instant,
}

/// By sandbox.
#[derive(Default)]
pub struct Probes(BTreeMap<u32, Probe>);

impl Probes {
    pub fn evidence(&self, sandbox: u32) -> Evidence {
        self.0.get(&sandbox).map_or(Evidence::Pending, |probe| probe.evidence)
    }

    pub fn due(&self) -> Option<Instant> {
        self.0.values().filter(|probe| probe.evidence != Evidence::Answered).map(|probe| probe.due).min()
    }

    /// Probes these sandboxes, at their addresses, and forgets all others. Their rules must be in force.
    pub fn advance(&mut self, targets: &BTreeMap<u32, Vec<IpAddr>>, now: Instant) {
        self.0.retain(|sandbox, _| targets.contains_key(sandbox));
        for (&sandbox, addresses) in targets {
            let fresh = || Probe { evidence: Evidence::Pending, sockets: Vec::new(), started: now, due: now };
            let probe = self.0.entry(sandbox).or_insert_with(fresh);
            if probe.evidence != Evidence::Answered && probe.due <= now {
                probe.advance(addresses, now);
            }
        }
    }
}

impl Probe {
    fn advance(&mut self, addresses: &[IpAddr], now: Instant) {
        // Over a veth the answer has usually come by the time that `connect` returns.
        if self.sockets.is_empty() {
            self.sockets = addresses.iter().filter_map(|&address| connect(address).ok()).collect();
        }
        if self.sockets.iter().any(is_answered) {
            (self.evidence, self.sockets) = (Evidence::Answered, Vec::new());
        } else if now >= self.started + TIMEOUT {
            (self.evidence, self.sockets) = (Evidence::Silent, Vec::new());
            (self.started, self.due) = (now + RETRY_INTERVAL, now + RETRY_INTERVAL);
        } else {
            self.due = now + if self.evidence == Evidence::Pending { POLL_INTERVAL } else { TIMEOUT };
        }
    }
}

fn connect(address: IpAddr) -> io::Result<Socket> {
    let target = SocketAddr::new(address, PORT);
    let socket = Socket::new(Domain::for_address(target), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    match socket.connect(&target.into()) {
        Err(error) if error.raw_os_error() != Some(nix::errno::Errno::EINPROGRESS as i32) => Err(error),
        _ => Ok(socket),
    }
}

/// A service mesh that takes every inbound connection accepts this one too.
fn is_answered(socket: &Socket) -> bool {
    let was_reset =
        |error: io::Error| matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset);
    socket.peer_addr().is_ok() || socket.take_error().ok().flatten().is_some_and(was_reset)
}
