//! Single connection attempts.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postern_e2e::protocol::{ATTEMPT_TIMEOUT, Attempt, FirstContact, Outcome, Protocol, TICK};
use socket2::{Domain, Socket, Type};

/// Too short for a retransmission, so that a dropped packet does not hold up the next attempt.
pub const SHORT_TIMEOUT: Duration = Duration::from_millis(200);

pub fn open(protocol: Protocol, target: SocketAddr, timeout: Duration) -> io::Result<Socket> {
    let kind = match protocol {
        Protocol::Tcp => Type::STREAM,
        Protocol::Udp => Type::DGRAM,
    };
    let socket = Socket::new(Domain::for_address(target), kind, None)?;
    if protocol == Protocol::Tcp {
        socket.set_tcp_nodelay(true)?;
    }
    socket.connect_timeout(&target.into(), timeout)?;
    Ok(socket)
}

pub fn exchange(protocol: Protocol, target: SocketAddr, timeout: Duration) -> io::Result<()> {
    let mut socket = open(protocol, target, timeout)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.write_all(b".")?;
    socket.read_exact(&mut [0])
}

/// Dials only the first address of a name, so that a second one cannot hide a refusal.
pub fn attempt(protocol: Protocol, target: &str, patience: Duration) -> Attempt {
    let address = target.to_socket_addrs().and_then(|mut found| found.next().ok_or(ErrorKind::NotFound.into()));
    let started = Instant::now();
    let outcome = match &address {
        Ok(address) => exchange(protocol, *address, patience).map_or_else(classify, |()| Outcome::Connected),
        Err(error) => Outcome::Failed(error.to_string()),
    };
    Attempt { outcome, address: address.ok(), elapsed: started.elapsed() }
}

fn classify(error: io::Error) -> Outcome {
    match error.kind() {
        // "Administratively prohibited" is EHOSTUNREACH in IPv4 and EACCES in IPv6.
        ErrorKind::ConnectionRefused | ErrorKind::HostUnreachable | ErrorKind::PermissionDenied => Outcome::Refused,
        ErrorKind::TimedOut | ErrorKind::WouldBlock => Outcome::TimedOut,
        _ => Outcome::Failed(error.to_string()),
    }
}

pub fn look_up(name: &str) -> io::Result<Vec<IpAddr>> {
    Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
}

/// Needs `CAP_NET_RAW`, which container runtimes grant by default.
pub fn forge(source: IpAddr, target: SocketAddr) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(target), Type::DGRAM, None)?;
    match source {
        IpAddr::V4(_) => socket.set_ip_transparent_v4(true)?,
        IpAddr::V6(_) => socket.set_freebind_v6(true)?,
    }
    socket.bind(&SocketAddr::new(source, 0).into())?;
    socket.send_to(b".", &target.into()).map(drop)
}

pub fn spray(target: IpAddr, count: u32) -> io::Result<()> {
    const PORTS: u32 = 50_000;
    for first in (0..count).step_by(PORTS as usize) {
        let socket = Socket::new(Domain::for_address(SocketAddr::new(target, 0)), Type::DGRAM, None)?;
        for port in (10_000..).take(PORTS.min(count - first) as usize) {
            socket.send_to(b".", &SocketAddr::new(target, port).into())?;
        }
    }
    Ok(())
}

/// Leaves the kernel with a closed socket that still has data to send.
pub fn abandon(target: SocketAddr) -> io::Result<u64> {
    let mut socket = open(Protocol::Tcp, target, ATTEMPT_TIMEOUT)?;
    socket.set_write_timeout(Some(SHORT_TIMEOUT))?;
    let mut written = 0;
    loop {
        match socket.write(&[b'.'; 16 * 1024]) {
            Ok(count) => written += count as u64,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(written),
            Err(error) => return Err(error),
        }
    }
}

/// Whether a forbidden packet got through is for its server to say, so the outcomes are ignored here.
pub fn first_contact(allowed: SocketAddr, forbidden: &[SocketAddr]) -> Result<FirstContact> {
    let started = Instant::now();
    let try_forbidden = || {
        for &target in forbidden {
            for protocol in [Protocol::Udp, Protocol::Tcp] {
                let _ = exchange(protocol, target, Duration::from_millis(2));
            }
        }
    };
    try_forbidden();
    while exchange(Protocol::Tcp, allowed, SHORT_TIMEOUT).is_err() {
        ensure!(started.elapsed() < 10 * ATTEMPT_TIMEOUT, "{allowed} never answered");
        try_forbidden();
        thread::sleep(TICK);
    }
    let allowed_after = started.elapsed();
    try_forbidden();
    Ok(FirstContact { allowed_after })
}
