//! The two ways by which DNS packets reach the daemon: held in a queue, or copied to a log group.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use super::queue::{PacketId, Queue};
use crate::netlink::nflog::Log;
use crate::netlink::packet::Captured;

/// How many packets are taken from a socket before any is served.
const BATCH: usize = 256;

/// Why a rule copies a packet to the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    /// An answer for a caller that has no host rule yet, and so need not wait.
    Answer,
    /// A user's query. Its answer will show no UID.
    Query,
    /// A packet past its tenant's share, from which nothing is learnt.
    Excess,
}

impl Copied {
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Answer => "answer",
            Self::Query => "query",
            Self::Excess => "excess",
        }
    }
}

/// The log group of the copies. Denials have the channel's own number, and so has the queue.
pub fn copies_group(channel: u16) -> u16 {
    channel.wrapping_add(1)
}

pub struct Arrival {
    pub packet: Captured,
    /// `None` for a copy.
    pub held: Option<PacketId>,
    /// Between two arrivals of one epoch no packet was lost.
    pub epoch: u64,
}

#[derive(Default)]
pub struct Batch {
    pub answers: Vec<Arrival>,
    pub queries: Vec<Captured>,
    pub excess: Vec<Captured>,
}

pub struct Intake {
    pub queue: Queue,
    copies: Log,
    epoch: u64,
    /// Whether a socket has overflowed, and what came before the loss may not all have been read.
    is_catching_up: bool,
}

impl Intake {
    pub fn bind(channel: u16) -> io::Result<Self> {
        let copies = Log::bind(copies_group(channel), u16::MAX, 8 << 20)?;
        Ok(Self { queue: Queue::bind(channel)?, copies, epoch: 0, is_catching_up: false })
    }

    pub fn sockets(&self) -> [BorrowedFd<'_>; 2] {
        [self.queue.as_fd(), self.copies.as_fd()]
    }

    /// A query is copied before it leaves, so the queue is read first: the query of each of its answers is then waiting.
    pub fn receive(&mut self) -> io::Result<Batch> {
        let mut batch = Batch::default();
        let arrival = |packet: Captured, held: Option<PacketId>| Arrival { packet, held, epoch: 0 };
        self.is_catching_up |= self.queue.receive(BATCH, |id, packet| batch.answers.push(arrival(packet, Some(id))))?;
        let has_more = batch.answers.len() + 1 >= BATCH;
        let mut copies = 0;
        self.is_catching_up |= self.copies.receive(16 * BATCH, |prefix, packet| {
            copies += 1;
            if prefix == Copied::Answer.prefix() {
                batch.answers.push(arrival(packet, None));
            } else if prefix == Copied::Query.prefix() {
                batch.queries.push(packet);
            } else {
                batch.excess.push(packet);
            }
        })?;
        for arrival in &mut batch.answers {
            self.epoch += u64::from(self.is_catching_up);
            arrival.epoch = self.epoch;
        }
        self.epoch += u64::from(self.is_catching_up);
        self.is_catching_up &= has_more || copies + 1 >= 16 * BATCH;
        Ok(batch)
    }
}
