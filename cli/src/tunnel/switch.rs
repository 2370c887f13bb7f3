//! Hands each packet from the tunnel to the connection that has its port.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use gotatun::packet::Packet;
use postern_policy::CidrList;
use smoltcp::wire::{IPV6_HEADER_LEN, Icmpv4Message, Icmpv6Message, IpProtocol, Ipv4Packet, Ipv6Packet};
use tokio::sync::mpsc;

use super::stack::Stack;
use crate::client::config::Config;

const PORTS: RangeInclusive<u16> = 16384..=u16::MAX;
/// More than a full window of the smallest usual segments. What comes beyond it is dropped, as by a network card.
const QUEUE: usize = 4096;
const ICMP_HEADER_LEN: usize = 8;

pub enum Arrival {
    Segment(Packet),
    /// An ICMP error about the connection.
    Unreachable,
}

pub struct Switch {
    own: Vec<IpAddr>,
    allowed: CidrList,
    mtu: u16,
    table: Mutex<Table>,
}

struct Table {
    ports: HashMap<u16, mpsc::Sender<Arrival>>,
    /// Ports are taken in turn, so that none is used again while a server still remembers it.
    last: u16,
}

/// A source port, which is free again when this is dropped.
pub struct Port {
    pub address: SocketAddr,
    pub arrivals: mpsc::Receiver<Arrival>,
    switch: Arc<Switch>,
}

impl Drop for Port {
    fn drop(&mut self) {
        self.switch.table().ports.remove(&self.address.port());
    }
}

impl Switch {
    pub fn new(config: &Config) -> Self {
        let table = Mutex::new(Table { ports: HashMap::new(), last: rand::random_range(PORTS) });
        Self { own: config.addresses.clone(), allowed: config.allowed.clone(), mtu: config.mtu, table }
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn open_port(self: &Arc<Self>, source: IpAddr) -> Option<Port> {
        let mut table = self.table();
        let number = (table.last..=*PORTS.end()).skip(1).chain(PORTS).find(|port| !table.ports.contains_key(port))?;
        let (sender, arrivals) = mpsc::channel(QUEUE);
        table.ports.insert(number, sender);
        table.last = number;
        Some(Port { address: SocketAddr::new(source, number), arrivals, switch: Arc::clone(self) })
    }

    /// What no connection takes is answered in `replies` as any host would: with a reset, or not at all.
    pub fn deliver(&self, packet: Packet, replies: &mut Vec<Packet>) {
        let Some(header) = Header::of(&packet).filter(|header| self.own.contains(&header.to)) else { return };
        // The gateway's own address, which its errors come from, need not be among the allowed ones.
        let (port, arrival) = match header.unreachable_port() {
            Some(port) => (port, None),
            None if header.protocol == IpProtocol::Tcp && self.allowed.contains(header.from) => {
                let Some(port) = port_at(header.payload, 2) else { return };
                (port, Some(header.to))
            }
            None => return,
        };
        match (self.table().ports.get(&port), arrival) {
            (Some(queue), Some(_)) => drop(queue.try_send(Arrival::Segment(packet))),
            (Some(queue), None) => drop(queue.try_send(Arrival::Unreachable)),
            (None, Some(own)) => replies.extend(Stack::reset_for(own, self.mtu, packet)),
            (None, None) => {}
        }
    }
}

struct Header<'a> {
    from: IpAddr,
    to: IpAddr,
    protocol: IpProtocol,
    payload: &'a [u8],
}

impl<'a> Header<'a> {
    /// It takes a packet that was cut short too, as an ICMP error quotes it.
    fn of(packet: &'a [u8]) -> Option<Self> {
        match packet.first()? >> 4 {
            4 if packet.len() >= smoltcp::wire::IPV4_HEADER_LEN => {
                let ip = Ipv4Packet::new_unchecked(packet);
                let payload = packet.get(ip.header_len().into()..)?;
                Some(Self { from: ip.src_addr().into(), to: ip.dst_addr().into(), protocol: ip.next_header(), payload })
            }
            6 => {
                let (ip, payload) = (Ipv6Packet::new_unchecked(packet), packet.get(IPV6_HEADER_LEN..)?);
                Some(Self { from: ip.src_addr().into(), to: ip.dst_addr().into(), protocol: ip.next_header(), payload })
            }
            _ => None,
        }
    }

    /// The source port of the TCP segment that this packet calls undeliverable, if it does.
    fn unreachable_port(&self) -> Option<u16> {
        let unreachable: u8 = match self.protocol {
            IpProtocol::Icmp => Icmpv4Message::DstUnreachable.into(),
            IpProtocol::Icmpv6 => Icmpv6Message::DstUnreachable.into(),
            _ => return None,
        };
        let quoted = Self::of(self.payload.get(ICMP_HEADER_LEN..)?)?;
        port_at(quoted.payload, 0).filter(|_| self.payload[0] == unreachable && quoted.protocol == IpProtocol::Tcp)
    }
}

fn port_at(segment: &[u8], offset: usize) -> Option<u16> {
    segment.get(offset..)?.first_chunk().copied().map(u16::from_be_bytes)
}
