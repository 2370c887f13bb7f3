//! The WireGuard session with the gateway.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fmt, io};

use gotatun::noise::errors::WireGuardError;
use gotatun::noise::index_table::IndexTable;
use gotatun::noise::rate_limiter::RateLimiter;
use gotatun::noise::{Tunn, TunnResult};
use gotatun::packet::{Packet, PacketBufPool, WgKind};
use gotatun::tun::MtuWatcher;
use gotatun::udp::socket::{SockOpt, UdpSocket};
use gotatun::udp::{UdpRecv, UdpSend};
use gotatun::x25519::{PublicKey, StaticSecret};
use postern_policy::SecretKey;
use tokio::net::lookup_host;
use tokio::sync::watch;

use super::switch::Switch;
use crate::client_config::Config;

/// WireGuard's timers count in seconds.
const TICK: Duration = Duration::from_millis(250);
/// A gateway sends a whole TCP window in one burst. The system may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
const HANDSHAKES_PER_SECOND: u64 = 100;
/// At five seconds each.
const UNANSWERED_WHEN_LOST: u32 = 3;

pub struct Link {
    socket: UdpSocket,
    limiter: Arc<RateLimiter>,
    session: Mutex<Session>,
    /// How many handshakes in a row have had no answer.
    unanswered: watch::Sender<u32>,
    pub mtu: u16,
}

struct Session {
    noise: Tunn,
    mtu: MtuWatcher,
    endpoint: SocketAddr,
    trouble: Trouble,
}

/// The best guess at why there is no handshake.
#[derive(Clone, Debug)]
enum Trouble {
    Silence,
    /// The gateway knows the key pair, or it would not have answered.
    UnreadableAnswer,
    CannotSend(String),
}

#[derive(Debug, thiserror::Error)]
#[error("no handshake with the gateway at {endpoint}: {trouble}")]
pub struct NoHandshake {
    endpoint: SocketAddr,
    trouble: Trouble,
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silence => f.write_str(
                "it does not answer. Check that\n  \
                 - the peer still exists and is Ready and Active: `postern peer list`\n  \
                 - the profile's Endpoint and PublicKey are the gateway's: `postern peer config NAME`\n  \
                 - your network lets UDP out to that port\n  \
                 - this machine's clock has not been set back",
            ),
            Self::UnreadableAnswer => {
                f.write_str("it answers, but with another PresharedKey. Compare yours with `postern peer config NAME`")
            }
            Self::CannotSend(error) => write!(f, "{error}. Check that this machine has a route there"),
        }
    }
}

impl Link {
    pub fn new(config: &Config, endpoint: SocketAddr) -> io::Result<Self> {
        let any: IpAddr = if endpoint.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let size = Some(SOCKET_BUFFER);
        let options = SockOpt { recv_buffer_size: size, send_buffer_size: size, ..SockOpt::default() };
        let socket = UdpSocket::bind((any, 0).into(), options)?;
        // Without it the kernel hands over one datagram at a time, which is only slower.
        let _ = socket.enable_udp_gro();

        let secret = StaticSecret::from(config.private_key.bytes());
        let limiter = Arc::new(RateLimiter::new(&PublicKey::from(&secret), HANDSHAKES_PER_SECOND));
        let preshared = config.preshared_key.as_ref().map(SecretKey::bytes);
        let gateway = PublicKey::from(config.gateway_key.0);
        let noise =
            Tunn::new(secret, gateway, preshared, config.keepalive, IndexTable::from_os_rng(), Arc::clone(&limiter));
        let session = Session { noise, mtu: MtuWatcher::new(config.mtu), endpoint, trouble: Trouble::Silence };
        Ok(Self { socket, limiter, session: Mutex::new(session), unanswered: watch::Sender::new(0), mtu: config.mtu })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn endpoint(&self) -> SocketAddr {
        self.session().endpoint
    }

    fn failure(&self) -> NoHandshake {
        let session = self.session();
        NoHandshake { endpoint: session.endpoint, trouble: session.trouble.clone() }
    }

    pub async fn first_handshake(&self, timeout: Duration) -> Result<(), NoHandshake> {
        self.shake_hands().await;
        let mut unanswered = self.unanswered.subscribe();
        let answered = tokio::time::timeout(timeout, unanswered.wait_for(|&count| count == 0)).await;
        if answered.is_ok() && self.session().noise.has_active_session() { Ok(()) } else { Err(self.failure()) }
    }

    /// Starts a handshake, unless one is under way. The present session goes on meanwhile.
    pub async fn shake_hands(&self) {
        let initiation = self.session().noise.format_handshake_initiation(false);
        self.transmit(initiation.map(WgKind::from).into_iter().collect()).await;
    }

    /// Encrypts and sends IP packets. It waits while the socket's buffer is full.
    pub async fn send(&self, packets: &mut Vec<Packet>) {
        let messages = {
            let Session { noise, mtu, .. } = &mut *self.session();
            packets.drain(..).filter_map(|packet| noise.handle_outgoing_packet(packet, Some(mtu))).collect()
        };
        self.transmit(messages).await;
    }

    /// A datagram that cannot be sent is lost like any other: a laptop may be between two networks.
    async fn transmit(&self, messages: Vec<WgKind>) {
        if messages.iter().any(|message| matches!(message, WgKind::HandshakeInit(_))) {
            self.unanswered.send_modify(|count| *count += 1);
        }
        let endpoint = self.endpoint();
        let mut datagrams = messages.into_iter().map(|message| (Packet::from(message), endpoint)).peekable();
        while datagrams.peek().is_some() {
            let mut batch = datagrams.by_ref().take(self.socket.max_number_of_packets_to_send()).collect();
            if let Err(error) = self.socket.send_many_to(&mut Default::default(), &mut batch).await {
                self.session().trouble = Trouble::CannotSend(error.to_string());
            }
        }
    }

    pub async fn receive(self: Arc<Self>, switch: Arc<Switch>) {
        let (mut socket, mut buffers, mut pool) = (self.socket.clone(), Default::default(), PacketBufPool::new(64));
        let (mut datagrams, mut resets) = (Vec::new(), Vec::new());
        loop {
            // Windows reports an ICMP error for an earlier datagram here. The socket is none the worse for it.
            let _ = socket.recv_many_from(&mut buffers, &mut pool, &mut datagrams).await;
            let replies = self.open(&mut datagrams, |packet| switch.deliver(packet, &mut resets));
            self.transmit(replies).await;
            self.send(&mut resets).await;
            // The connections acknowledge this batch before the next is read.
            tokio::task::yield_now().await;
        }
    }

    /// Decrypts datagrams, and returns what the protocol answers to them.
    fn open(&self, datagrams: &mut Vec<(Packet, SocketAddr)>, mut deliver: impl FnMut(Packet)) -> Vec<WgKind> {
        let Session { noise, mtu, trouble, .. } = &mut *self.session();
        let mut replies = Vec::new();
        for (datagram, from) in datagrams.drain(..) {
            let Ok(message) = self.limiter.verify_packet(from, datagram) else { continue };
            let is_answer = matches!(message, WgKind::HandshakeResp(_));
            match noise.handle_incoming_packet(message) {
                TunnResult::WriteToTunnel(packet) => deliver(packet),
                TunnResult::WriteToNetwork(reply) => {
                    replies.push(reply);
                    if noise.has_active_session() {
                        replies.extend(noise.get_queued_packets(mtu));
                    }
                    *trouble = Trouble::Silence;
                    self.unanswered.send_replace(0);
                }
                TunnResult::Err(WireGuardError::InvalidAeadTag) if is_answer => *trouble = Trouble::UnreadableAnswer,
                TunnResult::Err(_) | TunnResult::Done => {}
            }
        }
        replies
    }

    /// Renews keys, repeats handshakes and sends keep-alives.
    pub async fn keep_time(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            // An error is a session that has run out. The next packet starts a new one.
            let due = self.session().noise.update_timers().ok().flatten();
            self.transmit(due.into_iter().collect()).await;
        }
    }

    /// Tells the user when the gateway goes and comes back, and follows its name to a new address.
    pub async fn watch_over(self: Arc<Self>, name: String) {
        let mut unanswered = self.unanswered.subscribe();
        let mut is_lost = false;
        while unanswered.changed().await.is_ok() {
            let count = *unanswered.borrow_and_update();
            match (is_lost, count) {
                (false, UNANSWERED_WHEN_LOST..) => eprintln!("warning: {}", self.failure()),
                (true, 0) => eprintln!("The gateway at {} answers again.", self.endpoint()),
                _ => {}
            }
            is_lost = count >= UNANSWERED_WHEN_LOST;
            if count > 1 {
                let current = self.endpoint();
                let found = lookup_host(&name).await.into_iter().flatten();
                let mut found: Vec<_> = found.filter(|address| address.is_ipv4() == current.is_ipv4()).collect();
                found.sort_unstable();
                let next = found.iter().find(|&&address| address > current).or(found.first());
                self.session().endpoint = *next.unwrap_or(&current);
            }
        }
    }
}
