//! A TCP stack with one socket, which takes and gives IP packets.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use gotatun::packet::Packet;
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{Checksum, Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{CongestionControl, ConnectError, Socket, SocketBuffer, State};
use smoltcp::wire::{HardwareAddress, IpCidr};

use super::header::Header;
use super::losses::Losses;
use super::windows::Windows;

/// The most that can be in flight, which at 40 ms from the gateway allows 200 Mbit/s down and 50 Mbit/s up.
const RECEIVE_BUFFER: usize = 1024 * 1024;
const SEND_BUFFER: usize = 256 * 1024;
/// smoltcp never waits less than a second before it retransmits. A faster clock makes that Linux's 200 ms.
const CLOCK_RATE: u32 = 5;
const ACK_DELAY: Duration = Duration::from_millis(2);
/// Probes keep the gateway's NAT entry, and find a server that has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
const IDLE_TIMEOUT: Duration = Duration::from_secs(180);

pub struct Stack {
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    wire: Wire,
    started: Instant,
    /// How far its clock has been put forward.
    skipped: Duration,
    losses: Losses,
}

impl Stack {
    pub fn connect(from: SocketAddr, to: SocketAddr, mtu: u16) -> Result<Self, ConnectError> {
        let buffer = |size| SocketBuffer::new(vec![0; size]);
        let scaled = |duration: Duration| Some((duration * CLOCK_RATE).into());
        let mut socket = Socket::new(buffer(RECEIVE_BUFFER), buffer(SEND_BUFFER));
        socket.set_congestion_control(CongestionControl::Cubic);
        // The local program has already decided how to group its bytes.
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(scaled(ACK_DELAY));
        socket.set_keep_alive(scaled(KEEP_ALIVE));
        socket.set_timeout(scaled(IDLE_TIMEOUT));

        let mut wire = Wire { mtu, ..Wire::default() };
        let mut interface = interface(from.ip(), &mut wire);
        socket.connect(interface.context(), to, from)?;
        let mut sockets = SocketSet::new(Vec::new());
        Ok(Self {
            interface,
            handle: sockets.add(socket),
            sockets,
            wire,
            started: Instant::now(),
            skipped: Duration::ZERO,
            losses: Losses::default(),
        })
    }

    /// The answer to a segment for a port that is not open.
    pub fn reset_for(own: IpAddr, mtu: u16, segment: Packet) -> Vec<Packet> {
        let mut wire = Wire { mtu, arrived: Some(segment), ..Wire::default() };
        interface(own, &mut wire).poll(smoltcp::time::Instant::ZERO, &mut wire, &mut SocketSet::new(Vec::new()));
        wire.departing
    }

    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    fn now(&self) -> smoltcp::time::Instant {
        smoltcp::time::Instant::ZERO + ((self.started.elapsed() + self.skipped) * CLOCK_RATE).into()
    }

    pub fn take_in(&mut self, mut segment: Packet) {
        let Some(tcp) = Header::of(&segment).map(|header| header.span()) else { return };
        let has_losses = self.losses.remain_after(&segment[tcp.clone()]);
        let duplicates = self.wire.windows.mend(&mut segment[tcp]);
        let copies: Vec<Packet> = (0..duplicates).map(|_| Packet::copy_from(&segment[..])).collect();
        for segment in copies.into_iter().chain([segment]) {
            self.wire.arrived = Some(segment);
            self.interface.poll_ingress_single(self.now(), &mut self.wire, &mut self.sockets);
        }
        if has_losses && self.socket().send_queue() > 0 {
            // With nothing else to send, the next timer is the one that retransmits.
            self.departing();
            let wait = self.next_timer();
            self.skipped += wait;
        }
    }

    /// All that is due to be sent. The caller empties it.
    pub fn departing(&mut self) -> &mut Vec<Packet> {
        // No timer runs after this, so the acknowledgement of the server's FIN cannot be delayed.
        if self.socket().state() == State::TimeWait {
            self.skipped += ACK_DELAY;
        }
        self.interface.poll(self.now(), &mut self.wire, &mut self.sockets);
        &mut self.wire.departing
    }

    /// The answers to what was taken in, without what its timers would send. The caller empties it.
    pub fn replies(&mut self) -> &mut Vec<Packet> {
        &mut self.wire.departing
    }

    /// How long until one of its timers is due.
    pub fn next_timer(&mut self) -> Duration {
        let delay = self.interface.poll_delay(self.now(), &self.sockets);
        delay.map_or(KEEP_ALIVE, |delay| Duration::from(delay) / CLOCK_RATE)
    }
}

fn interface(own: IpAddr, wire: &mut Wire) -> Interface {
    let mut config = Config::new(HardwareAddress::Ip);
    config.random_seed = rand::random();
    let mut interface = Interface::new(config, wire, smoltcp::time::Instant::ZERO);
    // With a prefix length of 0 every address is on the link, so no route is needed.
    interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(own.into(), 0)]));
    interface
}

#[derive(Default)]
struct Wire {
    mtu: u16,
    arrived: Option<Packet>,
    departing: Vec<Packet>,
    windows: Windows,
}

struct Arrived(Packet);
struct Departing<'a>(&'a mut Wire);

impl Device for Wire {
    type RxToken<'a> = Arrived;
    type TxToken<'a> = Departing<'a>;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Arrived, Departing<'_>)> {
        Some((Arrived(self.arrived.take()?), Departing(self)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Departing<'_>> {
        Some(Departing(self))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = self.mtu.into();
        // What comes out of WireGuard is authenticated. The kernel's own device skips the checksum too.
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

impl RxToken for Arrived {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl TxToken for Departing<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        /// WireGuard pads a packet to a multiple of this.
        const PADDING: usize = 16;
        let mut packet = Packet::default();
        packet.buf_mut().reserve(length + PADDING);
        packet.buf_mut().resize(length, 0);
        let result = write(packet.buf_mut());
        if let Some(header) = Header::of(&packet) {
            self.0.windows.note_sent(header.payload);
        }
        self.0.departing.push(packet);
        result
    }
}
