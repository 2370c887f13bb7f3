//! One local TCP connection, joined to one in the tunnel.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use smoltcp::socket::tcp::{ConnectError, RecvError, State};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use super::link::Link;
use super::stack::Stack;
use super::switch::{Arrival, Port};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// A gateway that has restarted has forgotten the session, and WireGuard alone would take 15 s to notice.
const SUSPECT_SESSION_AFTER: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("no source port is free")]
    NoSource,
    #[error("cannot connect: {0}")]
    Unaddressable(#[from] ConnectError),
    #[error("refused: check that the server is listening, and ask `postern explain --from peer:NS/NAME`")]
    Refused,
    #[error(
        "no answer within {CONNECT_TIMEOUT:?}: check that the peer is still Active and that the server's node is up"
    )]
    NoAnswer,
    #[error("the connection was reset or has timed out")]
    Broken,
    /// The local program has gone, or the proxy is ending.
    #[error("abandoned")]
    Abandoned,
}

struct Connection<'a> {
    local: TcpStream,
    stack: Stack,
    port: Port,
    link: &'a Link,
    /// Whether the local program has been told that the server has sent all.
    is_drained: bool,
    /// Whether the local program has closed its half.
    has_sent_all: bool,
}

/// Each direction ends by itself. A failure on either side resets the other, so that a stream that was cut short
/// never looks complete.
pub async fn carry(
    local: TcpStream,
    port: Port,
    target: SocketAddr,
    link: &Link,
    mut closing: watch::Receiver<bool>,
) -> Result<(), Failure> {
    // A socket that refuses these options is already closed, which its first read shows.
    let _ = local.set_nodelay(true);
    let stack = Stack::connect(port.address, target, link.mtu)?;
    let mut connection = Connection { local, stack, port, link, is_drained: false, has_sent_all: false };
    let outcome = tokio::select! {
        outcome = async { connection.establish().await?; connection.relay().await } => outcome,
        _ = closing.changed() => Err(Failure::Abandoned),
    };
    if outcome.is_err() {
        let _ = connection.local.set_zero_linger();
        connection.stack.socket().abort();
        link.send(connection.stack.departing()).await;
    }
    outcome.or_else(|failure| if matches!(failure, Failure::Abandoned) { Ok(()) } else { Err(failure) })
}

impl Connection<'_> {
    async fn establish(&mut self) -> Result<(), Failure> {
        let started = Instant::now();
        let mut has_suspected = false;
        loop {
            self.link.send(self.stack.departing()).await;
            match self.stack.socket().state() {
                State::SynSent | State::SynReceived => {}
                State::Closed => return Err(Failure::Refused),
                _ => return Ok(()),
            }
            tokio::select! {
                arrival = self.port.arrivals.recv() => match arrival {
                    Some(Arrival::Segment(segment)) => self.stack.take_in(segment),
                    Some(Arrival::Unreachable) | None => return Err(Failure::Refused),
                },
                () = sleep(self.stack.next_timer()) => {}
                () = sleep_until(started + SUSPECT_SESSION_AFTER), if !has_suspected => {
                    has_suspected = true;
                    self.link.shake_hands().await;
                }
                () = sleep_until(started + CONNECT_TIMEOUT) => return Err(Failure::NoAnswer),
            }
        }
    }

    async fn relay(&mut self) -> Result<(), Failure> {
        let mut timer = pin!(sleep(Duration::ZERO));
        let mut arrivals = Vec::new();
        loop {
            self.pass_down().await?;
            self.pass_up()?;
            self.link.send(self.stack.departing()).await;

            let socket = self.stack.socket();
            if !socket.is_open() {
                return self.finish().await;
            }
            let (has_data, has_room) = (socket.can_recv(), socket.can_send());
            timer.as_mut().reset(Instant::now() + self.stack.next_timer());
            tokio::select! {
                _ = self.port.arrivals.recv_many(&mut arrivals, usize::MAX) => {}
                _ = self.local.writable(), if has_data => {}
                _ = self.local.readable(), if has_room => {}
                () = &mut timer => {}
            }
            for arrival in arrivals.drain(..) {
                // As in any TCP, an ICMP error does not end a connection that is established.
                if let Arrival::Segment(segment) = arrival {
                    self.stack.take_in(segment);
                }
            }
        }
    }

    /// Hands over what is left. The stack's timers no longer run, because the end of TIME-WAIT would empty its buffer.
    /// It still answers a server that repeats its FIN.
    async fn finish(&mut self) -> Result<(), Failure> {
        self.pass_down().await?;
        while !self.is_drained {
            tokio::select! {
                ready = self.local.writable() => ready.map_err(|_| Failure::Abandoned)?,
                Some(arrival) = self.port.arrivals.recv() => {
                    if let Arrival::Segment(segment) = arrival {
                        self.stack.take_in(segment);
                        self.link.send(self.stack.replies()).await;
                    }
                }
            }
            self.pass_down().await?;
        }
        // A reset after the server's own half has closed still means that it did not get all.
        if self.has_sent_all && self.stack.socket().send_queue() == 0 { Ok(()) } else { Err(Failure::Broken) }
    }

    /// From the server to the local program, as much as that takes without waiting.
    async fn pass_down(&mut self) -> Result<(), Failure> {
        while !self.is_drained {
            let written = self
                .stack
                .socket()
                .recv(|data| progress(if data.is_empty() { Ok(0) } else { self.local.try_write(data) }));
            match written {
                Ok(Ok(Some(1..))) => {}
                Ok(Ok(_)) => break,
                Ok(Err(gone)) => return Err(gone),
                Err(RecvError::InvalidState) => return Err(Failure::Broken),
                Err(RecvError::Finished) => {
                    self.is_drained = true;
                    self.local.shutdown().await.map_err(|_| Failure::Abandoned)?;
                }
            }
        }
        Ok(())
    }

    /// From the local program to the server, as much as the send buffer takes.
    fn pass_up(&mut self) -> Result<(), Failure> {
        let socket = self.stack.socket();
        while socket.can_send() {
            match socket.send(|room| progress(self.local.try_read(room))).map_err(|_| Failure::Broken)?? {
                Some(0) => {
                    self.has_sent_all = true;
                    socket.close();
                }
                Some(_) => {}
                None => break,
            }
        }
        Ok(())
    }
}

/// How many bytes smoltcp is to count as moved, and the outcome, where `None` is a socket that is not ready.
fn progress(moved: io::Result<usize>) -> (usize, Result<Option<usize>, Failure>) {
    match moved {
        Ok(count) => (count, Ok(Some(count))),
        Err(error) if error.kind() == ErrorKind::WouldBlock => (0, Ok(None)),
        Err(_) => (0, Err(Failure::Abandoned)),
    }
}
