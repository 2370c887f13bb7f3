//! Holds each DNS answer until the addresses in it are open.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::mem::take;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use etherparse::TransportSlice;

use super::answer::{self, Answer};
use super::queue::{Direction, Queued, Queues};
use super::streams::{Ends, Segment, Streams};
use crate::packet::Packet;
use crate::world::{Identity, World};

/// How long an answer waits for its pod to be classified. Resolvers ask again after five seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
const MOST_WAITING: usize = 1024;
/// At least this many of the latest queries are remembered, and at most twice as many.
const QUERIES: usize = 8192;

pub struct Listener {
    queues: Queues,
    streams: Streams,
    /// Packets that have not been looked at, or whose pod is not known yet, with how long they may wait.
    waiting: VecDeque<(Instant, Queued)>,
    /// The UID that last sent a query between two ends: the newer half, then the older.
    askers: [BTreeMap<Ends, u32>; 2],
}

impl Listener {
    pub fn bind(channel: u16) -> io::Result<Self> {
        Ok(Self {
            queues: Queues::bind(channel)?,
            streams: Streams::default(),
            waiting: VecDeque::new(),
            askers: Default::default(),
        })
    }

    /// Takes packets from the queues. Returns whether there were any.
    pub fn receive(&mut self, now: Instant) -> io::Result<bool> {
        let packets = self.queues.receive()?;
        let any = !packets.is_empty();
        self.waiting.extend(packets.into_iter().map(|packet| (now + LONGEST_WAIT, packet)));
        Ok(any)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|(deadline, _)| *deadline)
    }

    /// The answers that concern a rule, each with its tenant. Their packets wait for [`Self::release`].
    pub fn answers(&mut self, world: &World, now: Instant) -> Vec<(String, Answer)> {
        let mut answers = Vec::new();
        for (deadline, queued) in take(&mut self.waiting) {
            let may_wait = now < deadline && self.waiting.len() < MOST_WAITING;
            let passes = match Packet::parse(&queued.bytes) {
                None => Some(true),
                Some(query) if queued.direction == Direction::Query => {
                    queued.uid.into_iter().for_each(|uid| self.note_asker((query.source, query.destination), uid));
                    Some(true)
                }
                Some(packet) => match self.receiver(&queued, &packet, world) {
                    Some(tenant) => Some(self.read(&packet, now).is_some_and(|messages| {
                        let parsed = messages.iter().filter_map(|message| answer::parse(message));
                        let relevant = parsed.filter(|answer| world.cares_about(tenant, &answer.name));
                        answers.extend(relevant.map(|answer| (tenant.to_owned(), answer)));
                        true
                    })),
                    None => {
                        let for_a_new_pod = queued.output_link.is_some_and(|link| world.node.may_hold(link));
                        (!(for_a_new_pod && may_wait)).then_some(true)
                    }
                },
            };
            match passes {
                Some(passes) => self.queues.decide(&queued, passes),
                None => self.waiting.push_back((deadline, queued)),
            }
        }
        answers
    }

    pub fn release(&mut self) -> io::Result<()> {
        self.queues.release()
    }

    fn note_asker(&mut self, ends: Ends, uid: u32) {
        if self.askers[0].len() >= QUERIES {
            self.askers[1] = take(&mut self.askers[0]);
        }
        self.askers[0].insert(ends, uid);
    }

    /// The tenant that an answer is for.
    fn receiver<'a>(&self, queued: &Queued, packet: &Packet<'_>, world: &'a World) -> Option<&'a str> {
        let Some(link) = queued.output_link else {
            let uid = self.askers.iter().find_map(|askers| askers.get(&(packet.destination, packet.source)))?;
            return world.identify(Identity::User(*uid)).map(|known| known.name);
        };
        let known = world.identify(Identity::Address(packet.destination.ip()))?;
        // On another link it is for a new pod that has the address of a dead one.
        known.tenant.pod(packet.destination.ip()).filter(|pod| pod.link == link).map(|_| known.name)
    }

    /// The messages that a packet completes. `None` if it must be dropped.
    fn read(&mut self, packet: &Packet<'_>, now: Instant) -> Option<Vec<Vec<u8>>> {
        match &packet.transport {
            Some(TransportSlice::Udp(udp)) => Some(vec![udp.payload().to_vec()]),
            Some(TransportSlice::Tcp(tcp)) => {
                let segment = Segment {
                    sequence: tcp.sequence_number(),
                    opens: tcp.syn(),
                    closes: tcp.fin() || tcp.rst(),
                    data: tcp.payload(),
                };
                self.streams.feed((packet.destination, packet.source), &segment, now)
            }
            _ => Some(Vec::new()),
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        self.queues.as_raw_fd()
    }
}
