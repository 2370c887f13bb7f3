//! Real packets, and what became of them.

use std::io::{ErrorKind, Read};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::{Uid, setfsuid};
use postern_policy::Protocol;
use socket2::{Domain, Socket, Type};

use super::Host;

pub const PORTS: [u16; 5] = [53, 80, 443, 8080, 8090];
const TIMEOUT: Duration = Duration::from_secs(10);

/// Something listens on every one of [`PORTS`] of a host, so that a refusal is always the filter's.
pub struct Listeners {
    tcp: Vec<TcpListener>,
    udp: Vec<UdpSocket>,
}

impl Listeners {
    pub const NONE: Self = Self { tcp: Vec::new(), udp: Vec::new() };

    pub fn on<'a>(hosts: impl IntoIterator<Item = &'a Host>) -> Self {
        let mut all = Self::NONE;
        for host in hosts {
            host.run(|| {
                all.tcp.extend(PORTS.map(|port| TcpListener::bind(("::", port)).unwrap()));
                all.udp.extend(PORTS.map(|port| UdpSocket::bind(("::", port)).unwrap()));
            });
        }
        all.tcp.iter().for_each(|listener| listener.set_nonblocking(true).unwrap());
        all.udp.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
        all
    }

    pub fn close_udp(&mut self, port: u16) {
        self.udp.retain(|socket| socket.local_addr().unwrap().port() != port);
    }

    /// Whether a datagram has arrived since the last call.
    pub fn received(&self) -> bool {
        self.tcp.iter().for_each(|listener| while listener.accept().is_ok() {});
        self.udp.iter().filter(|socket| socket.recv(&mut [0; 8]).is_ok()).count() > 0
    }
}

/// One caller's socket to one destination. Without a protocol it sends ICMP echoes.
pub struct Client {
    pub socket: Socket,
    protocol: Option<Protocol>,
    to: SocketAddr,
}

/// No two connections of a test share a port, unless it says so.
pub fn fresh_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(10000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Client {
    pub fn new(host: &Host, uid: u32, protocol: Option<Protocol>, from_port: u16, to: SocketAddr) -> Self {
        let socket = host.run(|| {
            // A socket belongs to the file-system user of the thread that opens it.
            setfsuid(Uid::from_raw(uid));
            let icmp = if to.is_ipv4() { socket2::Protocol::ICMPV4 } else { socket2::Protocol::ICMPV6 };
            let kind = if protocol == Some(Protocol::Tcp) { Type::STREAM } else { Type::DGRAM };
            Socket::new(Domain::for_address(to), kind, protocol.is_none().then_some(icmp)).unwrap()
        });
        let any = if to.is_ipv4() { IpAddr::from([0_u8; 4]) } else { IpAddr::from([0_u8; 16]) };
        socket.bind(&SocketAddr::new(any, from_port).into()).unwrap();
        if to.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true).unwrap();
        }
        Self { socket, protocol, to }
    }

    /// A UDP socket with the source `from`, whether or not the host has that address.
    pub fn bound(host: &Host, uid: u32, from: SocketAddr, to: SocketAddr) -> Self {
        let socket = host.run(|| {
            setfsuid(Uid::from_raw(uid));
            Socket::new(Domain::for_address(to), Type::DGRAM, None).unwrap()
        });
        if from.is_ipv4() {
            socket.set_ip_transparent_v4(true).unwrap();
        } else {
            socket.set_freebind_v6(true).unwrap();
        }
        socket.set_reuse_address(true).unwrap();
        host.run(|| socket.bind(&from.into()).unwrap());
        Self { socket, protocol: Some(Protocol::Udp), to }
    }

    /// Sends a datagram that may be dropped in silence.
    pub fn send(&self) {
        self.socket.send_to(b".", &self.to.into()).ok();
    }

    /// Whether a packet gets there, or is rejected. Silence fails the test.
    pub fn passes(&self, listeners: &Listeners) -> bool {
        if self.protocol == Some(Protocol::Tcp) {
            let result = self.socket.connect_timeout(&self.to.into(), TIMEOUT);
            assert!(
                !matches!(&result, Err(error) if error.kind() != ErrorKind::ConnectionRefused),
                "{}: {result:?}",
                self.to
            );
            listeners.received();
            return result.is_ok();
        }
        let deadline = Instant::now() + TIMEOUT;
        self.socket.connect(&self.to.into()).unwrap();
        self.socket.set_nonblocking(true).unwrap();
        self.socket.take_error().unwrap();
        if self.socket.send(&[if self.to.is_ipv4() { 8 } else { 128 }, 0, 0, 0, 0, 0, 0, 1]).is_err() {
            return false;
        }
        loop {
            match (&self.socket).read(&mut [0; 64]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !listeners.received() => {}
                Err(error) if error.kind() != ErrorKind::WouldBlock => return false,
                _ => return true,
            }
            assert!(Instant::now() < deadline, "a packet to {} neither arrived nor was rejected", self.to);
            std::thread::yield_now();
        }
    }
}
