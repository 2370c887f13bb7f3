//! The sockets of the calling thread's network namespace, as the kernel has them whatever an eBPF program tells their owner.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use postern_policy::Protocol;

/// The states `TCP_SYN_SENT`, `TCP_SYN_RECV` and `TCP_TIME_WAIT`, in which a socket carries no data.
const IDLE_STATES: [&str; 3] = ["02", "03", "06"];

#[derive(Debug, PartialEq, Eq)]
pub struct OpenSocket {
    pub local: SocketAddr,
    /// `None` if it listens.
    pub remote: Option<SocketAddr>,
}

/// Those of TCP or of UDP, in both families.
pub fn list(protocol: Protocol) -> io::Result<Vec<OpenSocket>> {
    let mut sockets = Vec::new();
    for family in ["", "6"] {
        match fs::read_to_string(format!("/proc/thread-self/net/{}{family}", protocol.to_string().to_lowercase())) {
            // The kernel has no IPv6.
            Err(error) if error.kind() == ErrorKind::NotFound && !family.is_empty() => {}
            read => sockets.extend(read?.lines().filter_map(parse)),
        }
    }
    Ok(sockets)
}

/// Whether connecting to one of these Services gives a UDP socket another address, as with Cilium in place of kube-proxy.
/// Nothing is sent. It fails if none of them can tell.
pub fn is_translated(frontends: &[SocketAddr]) -> io::Result<bool> {
    let answers = Vec::from_iter(frontends.iter().filter_map(|&it| Some(connected_to(it).ok()?.ip() != it.ip())));
    if answers.is_empty() { Err(ErrorKind::NotFound.into()) } else { Ok(answers.contains(&true)) }
}

fn connected_to(frontend: SocketAddr) -> io::Result<SocketAddr> {
    let any: IpAddr = if frontend.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(frontend)?;
    let own = socket.local_addr()?;
    let remote = list(Protocol::Udp)?.into_iter().find(|it| it.local == own).and_then(|it| it.remote);
    Ok(remote.ok_or(ErrorKind::NotFound)?)
}

/// A line reads `0: 0100007F:1F90 00000000:0000 0A ...`.
fn parse(line: &str) -> Option<OpenSocket> {
    let mut fields = line.split_whitespace().skip(1);
    let (local, remote, state) = (socket(fields.next()?)?, socket(fields.next()?)?, fields.next()?);
    (!IDLE_STATES.contains(&state)).then_some(OpenSocket { local, remote: Some(remote).filter(|it| it.port() != 0) })
}

/// The address is printed as numbers of 32 bits, in the host's byte order.
fn socket(text: &str) -> Option<SocketAddr> {
    let (address, port) = text.split_once(':')?;
    let mut octets = Vec::new();
    for start in (0..address.len()).step_by(8) {
        octets.extend(u32::from_str_radix(address.get(start..start + 8)?, 16).ok()?.to_ne_bytes());
    }
    Some(SocketAddr::new(crate::netlink::address(&octets)?.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}
