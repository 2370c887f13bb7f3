//! Holds each DNS answer until the addresses in it are open.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use etherparse::{SlicedPacket, TransportSlice};

use super::answer::{self, Answer};
use super::queue::{Packet, Queue};
use super::streams::{Ends, Segment, Streams};
use crate::conntrack::Flow;
use crate::labels::SHARED;
use crate::world::{Identity, World};

/// How long an answer waits for its pod to be classified. Resolvers ask again after five seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
const MOST_WAITING: usize = 1024;
const MOST_ASKERS: usize = 4096;

pub struct Listener {
    queue: Queue,
    streams: Streams,
    /// Packets that have not been looked at, or whose pod is not known yet, with how long they may wait.
    waiting: VecDeque<(Instant, Packet)>,
    verdicts: Vec<(u32, bool)>,
    /// Who last sent a query on a connection that bears another user's stamp.
    askers: BTreeMap<Ends, (Instant, u32)>,
}

impl Listener {
    pub fn bind(queue: u16) -> io::Result<Self> {
        let queue = Queue::bind(queue)?;
        Ok(Self {
            queue,
            streams: Streams::default(),
            waiting: VecDeque::new(),
            verdicts: Vec::new(),
            askers: BTreeMap::new(),
        })
    }

    /// Takes packets from the queue. Returns whether there were any.
    pub fn receive(&mut self, now: Instant) -> io::Result<bool> {
        let packets = self.queue.receive()?;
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
        for (deadline, packet) in std::mem::take(&mut self.waiting) {
            let mut passes = true;
            if let Some(flow) = &packet.flow {
                match self.tenant(&packet, flow, world, now) {
                    Some(tenant) => {
                        let messages = self.messages(&packet, flow, now);
                        passes = messages.is_some();
                        let parsed = messages.iter().flatten().filter_map(|message| answer::parse(message));
                        let relevant = parsed.filter(|answer| world.cares_about(tenant, &answer.name));
                        answers.extend(relevant.map(|answer| (tenant.to_owned(), answer)));
                    }
                    None if may_be_classified_soon(&packet, flow, world)
                        && now < deadline
                        && self.waiting.len() < MOST_WAITING =>
                    {
                        self.waiting.push_back((deadline, packet));
                        continue;
                    }
                    None => {}
                }
            }
            self.verdicts.push((packet.id, passes));
        }
        answers
    }

    pub fn release(&mut self) -> io::Result<()> {
        self.queue.release(&std::mem::take(&mut self.verdicts))
    }

    /// The tenant that a reply is for.
    fn tenant<'a>(&mut self, packet: &Packet, flow: &Flow, world: &'a World, now: Instant) -> Option<&'a str> {
        let ends = (flow.source, flow.dialled);
        if !packet.is_reply {
            if self.askers.len() >= MOST_ASKERS {
                self.askers.retain(|_, (asked, _)| now < *asked + Duration::from_secs(1));
            }
            self.askers.extend(packet.uid.map(|uid| (ends, (now, uid))));
            return None;
        }
        let asker = self.askers.get(&ends).filter(|_| flow.labels & SHARED != 0).map(|(_, uid)| Identity::User(*uid));
        let known = world.identify(asker.unwrap_or_else(|| flow.opener()))?;
        // On another link it is for a new pod that has the address of a dead one.
        let is_for_it = match known.identity {
            Identity::Pod(address) => known.tenant.pod(address).map(|pod| pod.link) == packet.output_link,
            Identity::User(_) => true,
        };
        is_for_it.then_some(known.name)
    }

    /// `None` if the packet must be dropped.
    fn messages(&mut self, packet: &Packet, flow: &Flow, now: Instant) -> Option<Vec<Vec<u8>>> {
        match SlicedPacket::from_ip(&packet.bytes).ok().and_then(|packet| packet.transport) {
            Some(TransportSlice::Udp(udp)) => Some(vec![udp.payload().to_vec()]),
            Some(TransportSlice::Tcp(tcp)) => {
                let segment = Segment {
                    sequence: tcp.sequence_number(),
                    opens: tcp.syn(),
                    closes: tcp.fin() || tcp.rst(),
                    data: tcp.payload(),
                };
                self.streams.feed((flow.source, flow.dialled), &segment, now)
            }
            _ => Some(Vec::new()),
        }
    }
}

fn may_be_classified_soon(packet: &Packet, flow: &Flow, world: &World) -> bool {
    packet.is_reply && packet.output_link.is_some() && world.node.held_ranges.contains(flow.source.ip())
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        self.queue.as_raw_fd()
    }
}
