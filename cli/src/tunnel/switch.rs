//! Hands each packet from the tunnel to the connection that has its port.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use gotatun::packet::Packet;
use postern_policy::CidrList;
use tokio::sync::mpsc;

use super::header::Header;
use super::stack::Stack;
use crate::client_config::Config;

const PORTS: RangeInclusive<u16> = 16384..=u16::MAX;
/// More than a full window of the smallest usual segments. What comes beyond it is dropped, as by a network card.
const QUEUE: usize = 4096;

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
        let own = header.to;
        // The gateway's own address, which its errors come from, need not be among the allowed ones.
        if let Some(port) = header.unreachable_port() {
            if let Some(queue) = self.table().ports.get(&port) {
                let _ = queue.try_send(Arrival::Unreachable);
            }
        } else if let Some(port) = header.tcp_destination_port()
            && self.allowed.contains(header.from)
        {
            match self.table().ports.get(&port) {
                Some(queue) => drop(queue.try_send(Arrival::Segment(packet))),
                None => replies.extend(Stack::reset_for(own, self.mtu, packet)),
            }
        }
    }
}
