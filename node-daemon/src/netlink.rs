//! A blocking netlink socket. The kernel answers a request before `send` returns, so nothing here waits for long.

mod codec;
pub mod nflog;
pub mod packet;

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLMSG_DONE};
use netlink_sys::SocketAddr;
pub use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_NETFILTER, NETLINK_ROUTE};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, setsockopt, sockopt};

pub use self::codec::{Attributes, Message, Writer, address, netfilter_header, octets};

/// Holds any one datagram: a queued packet of 64 KiB with its attributes is the largest.
const MAX_DATAGRAM_BYTES: usize = 72 * 1024;
const DUMP_ATTEMPTS: usize = 20;

pub struct Socket {
    socket: netlink_sys::Socket,
    port: u32,
}

/// Lends `work` an empty buffer that holds any datagram. A daemon can have a thousand sockets, so a thread's share one.
fn with_buffer<T>(work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    thread_local!(static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
    let mut buffer = SPARE.take();
    buffer.clear();
    buffer.reserve_exact(MAX_DATAGRAM_BYTES);
    let result = work(&mut buffer);
    SPARE.set(buffer);
    result
}

impl Socket {
    pub fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = netlink_sys::Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        socket.connect(&SocketAddr::new(0, 0))?;
        // Without this, each error carries the whole message that caused it.
        socket.set_cap_ack(true)?;
        Ok(Self { socket, port })
    }

    /// The number by which the kernel knows this socket.
    pub fn port(&self) -> u32 {
        self.port
    }

    /// Has the kernel list only what matches a dump's request.
    pub fn filter_dumps(&self) -> io::Result<()> {
        self.socket.set_netlink_get_strict_chk(true)
    }

    pub fn subscribe(&self, group: u32) -> io::Result<()> {
        self.socket.add_membership(group)
    }

    /// Lets this many bytes wait. In a user namespace the machine's own limit applies instead.
    pub fn reserve(&self, bytes: usize) -> io::Result<()> {
        let forced = setsockopt(&self.socket, sockopt::RcvBufForce, &bytes);
        Ok(forced.or_else(|_| setsockopt(&self.socket, sockopt::RcvBuf, &bytes))?)
    }

    /// Sends one datagram, however long.
    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > MAX_DATAGRAM_BYTES {
            let forced = setsockopt(&self.socket, sockopt::SndBufForce, &bytes.len());
            forced.or_else(|_| setsockopt(&self.socket, sockopt::SndBuf, &bytes.len()))?;
        }
        self.socket.send(bytes, 0).map(drop)
    }

    /// Shows `read` the next datagram, or fails with `WouldBlock`.
    fn receive<T>(&mut self, flags: MsgFlags, read: impl FnOnce(&[u8]) -> T) -> io::Result<T> {
        with_buffer(|buffer| {
            self.socket.recv(buffer, (flags | MsgFlags::MSG_DONTWAIT).bits())?;
            Ok(read(buffer))
        })
    }

    /// Reads up to `most` datagrams that are waiting. Returns whether the kernel had to throw some away.
    pub fn drain(&mut self, most: usize, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        let mut overflowed = false;
        for _ in 0..most {
            match self.receive(MsgFlags::empty(), |datagram| codec::messages(datagram).for_each(&mut each)) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() == Some(Errno::ENOBUFS as i32) => overflowed = true,
                Err(error) => return Err(error),
            }
        }
        Ok(overflowed)
    }

    /// Sends a request after which the kernel may send at any time, so that an acknowledgement could not be told
    /// from what comes before it. A refusal is still the first thing to read.
    pub fn enlist(&mut self, kind: u16, body: &[u8]) -> io::Result<()> {
        self.send_one(kind, 0, body)?;
        match self.receive(MsgFlags::MSG_PEEK, |datagram| codec::messages(datagram).find_map(|it| it.outcome())) {
            Ok(outcome) => outcome.unwrap_or(Ok(())),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn send_one(&self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        let mut request = Writer::default();
        request.message(kind, flags, |message| message.raw(body));
        self.send(request.bytes())
    }

    /// Sends one request, and passes on the payload of each answer.
    pub fn request(&mut self, kind: u16, flags: u16, body: &[u8], each: impl FnMut(&[u8])) -> io::Result<()> {
        self.exchange(kind, flags | NLM_F_ACK, body, each).map(drop)
    }

    /// Lists objects, beginning anew if they change meanwhile.
    pub fn dump<T>(&mut self, kind: u16, body: &[u8], mut each: impl FnMut(&[u8], &mut Vec<T>)) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut found = Vec::new();
            if self.exchange(kind, NLM_F_DUMP, body, |payload| each(payload, &mut found))? {
                return Ok(found);
            }
        }
        Err(Errno::EINTR.into())
    }

    /// Returns whether the answers are consistent with each other.
    fn exchange(&mut self, kind: u16, flags: u16, body: &[u8], mut each: impl FnMut(&[u8])) -> io::Result<bool> {
        self.send_one(kind, flags, body)?;
        let mut consistent = true;
        loop {
            let end = self.receive(MsgFlags::empty(), |datagram| {
                for message in codec::messages(datagram) {
                    consistent &= message.flags & NLM_F_DUMP_INTR == 0;
                    match message.outcome() {
                        Some(outcome) => return Some(outcome),
                        None if message.kind == NLMSG_DONE => return Some(Ok(())),
                        None => each(message.payload),
                    }
                }
                None
            })?;
            if let Some(outcome) = end {
                return outcome.map(|()| consistent);
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
