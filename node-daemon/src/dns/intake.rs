//! The two ways by which DNS packets reach the daemon: held in a queue, or copied to a log group.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use super::queue::{PacketId, Queue, Verdicts};
use crate::netlink::nflog::Log;
use crate::netlink::packet::Captured;
use crate::place::{Bound, Place, Sockets};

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
    pub place: Place,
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
    pub excess: Vec<(Place, Captured)>,
}

/// The sockets of one place.
pub struct Source {
    queue: Queue,
    copies: Log,
    /// Whether a socket has overflowed, and what came before the loss may not all have been read.
    is_catching_up: bool,
}

impl Bound for Source {
    fn bind(channel: u16) -> io::Result<Self> {
        let copies = Log::bind(copies_group(channel), u16::MAX, 8 << 20)?;
        Ok(Self { queue: Queue::bind(channel)?, copies, is_catching_up: false })
    }

    fn sockets(&self) -> impl IntoIterator<Item = BorrowedFd<'_>> {
        [self.queue.as_fd(), self.copies.as_fd()]
    }
}

impl Source {
    /// A query is copied before it leaves, so the queue is read first: the query of each of its answers is then waiting.
    fn receive(&mut self, place: Place, epoch: &mut u64, batch: &mut Batch) -> io::Result<()> {
        let (first, mut copies) = (batch.answers.len(), 0);
        let arrival = |packet: Captured, held: Option<PacketId>| Arrival { place, packet, held, epoch: 0 };
        self.is_catching_up |=
            self.queue.receive(place, BATCH, |id, packet| batch.answers.push(arrival(packet, Some(id))))?;
        let has_more = batch.answers.len() - first + 1 >= BATCH;
        self.is_catching_up |= self.copies.receive(16 * BATCH, |prefix, packet| {
            copies += 1;
            if prefix == Copied::Answer.prefix() {
                batch.answers.push(arrival(packet, None));
            } else if prefix == Copied::Query.prefix() {
                batch.queries.push(packet);
            } else {
                batch.excess.push((place, packet));
            }
        })?;
        for arrival in &mut batch.answers[first..] {
            *epoch += u64::from(self.is_catching_up);
            arrival.epoch = *epoch;
        }
        *epoch += u64::from(self.is_catching_up);
        self.is_catching_up &= has_more || copies + 1 >= 16 * BATCH;
        Ok(())
    }
}

pub struct Intake {
    pub sources: Arc<Sockets<Source>>,
    pub verdicts: Verdicts,
    epoch: u64,
}

impl Intake {
    pub fn new(sources: Arc<Sockets<Source>>) -> Self {
        Self { sources, verdicts: Verdicts::default(), epoch: 0 }
    }

    pub fn receive(&mut self) -> io::Result<Batch> {
        let mut batch = Batch::default();
        for place in self.sources.readable()? {
            self.sources.with(place, |source| source.receive(place, &mut self.epoch, &mut batch)).transpose()?;
        }
        Ok(batch)
    }

    /// Sends the verdicts. The packets of a pod that has gone have gone with it.
    pub fn release(&mut self) -> io::Result<()> {
        for (place, verdicts) in std::mem::take(&mut self.verdicts.0) {
            self.sources.with(place, |source| source.queue.release(&verdicts)).transpose()?;
        }
        Ok(())
    }
}

impl Drop for Intake {
    /// With nobody to read them, the queues must let answers pass.
    fn drop(&mut self) {
        self.sources.clear();
    }
}
