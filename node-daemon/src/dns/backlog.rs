//! One tenant's answers that are still to be learnt. They are served a slice at a time, in the order of their arrival.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use etherparse::TransportSlice;
use postern_policy::HostName;

use super::answer;
use super::cache::{TenantCache, Time};
use super::intake::Arrival;
use super::queue::{PacketId, Verdicts};
use super::streams::{Segment, Streams};
use crate::netlink::packet::Packet;
use crate::rules::applied::AppliedState;

const MAX_PACKETS: usize = 1024;
const MAX_BYTES: usize = 1 << 20;
/// How many pairs of name and address one slice learns or expires. Reading a packet counts as a few.
const SLICE: usize = 64;
const PACKET_COST: usize = 4;
/// A tenant gets one part in this many of the thread's time, and can save up [`BURST`] of it.
const SHARE: u32 = 4;
const BURST: Duration = Duration::from_millis(100);

/// Addresses, and the chains of aliases whose first names they stand for.
struct Lesson {
    chains: Vec<Vec<HostName>>,
    addresses: Vec<(IpAddr, u32)>,
}

pub struct Backlog {
    arrivals: VecDeque<Arrival>,
    bytes: usize,
    streams: Streams,
    /// That of the last arrival that was read. The copies that this backlog has lost count toward it.
    epoch: u64,
    losses: u64,
    /// What is left of the packet that is being learnt: its messages, the resolutions of one, and the lesson of one.
    messages: VecDeque<Vec<u8>>,
    resolutions: Vec<answer::Resolution>,
    lesson: Option<Lesson>,
    current: Option<PacketId>,
    /// Packets that go on once the kernel has been told what they taught.
    pub learnt: Vec<PacketId>,
    /// Whether the kernel has yet to be told, because the main loop was changing the ruleset.
    pub awaits_kernel: bool,
    /// When the tenant will have paid for the time that it has used.
    pub not_before: Instant,
}

impl Backlog {
    pub fn new(now: Instant) -> Self {
        Self {
            arrivals: VecDeque::new(),
            bytes: 0,
            streams: Streams::default(),
            epoch: 0,
            losses: 0,
            messages: VecDeque::new(),
            resolutions: Vec::new(),
            lesson: None,
            current: None,
            learnt: Vec::new(),
            awaits_kernel: false,
            not_before: earliest_credit(now),
        }
    }

    /// Returns whether there was room. If not, a datagram goes on and teaches nothing, and TCP is left to try again.
    pub fn push(&mut self, arrival: Arrival, is_tcp: bool, verdicts: &mut Verdicts) -> bool {
        let has_room = self.arrivals.len() < MAX_PACKETS && self.bytes < MAX_BYTES;
        if has_room {
            self.bytes += arrival.packet.bytes.len();
            self.arrivals.push_back(Arrival { epoch: arrival.epoch + self.losses, ..arrival });
        } else if let Some(id) = arrival.held {
            verdicts.decide(id, !is_tcp);
        } else if is_tcp {
            // The lost copy may have opened a new connection between the ends of a known one.
            self.losses += 1;
        }
        has_room
    }

    pub fn has_work(&self) -> bool {
        let is_learning = self.lesson.is_some() || !self.resolutions.is_empty() || !self.messages.is_empty();
        is_learning || self.current.is_some() || !self.arrivals.is_empty() || !self.learnt.is_empty()
    }

    /// Whether forgetting it would lose nothing.
    pub fn is_idle(&self, now: Instant) -> bool {
        !self.has_work() && self.streams.is_empty() && self.not_before <= earliest_credit(now)
    }

    pub fn into_held(self) -> impl Iterator<Item = PacketId> {
        self.learnt.into_iter().chain(self.current).chain(self.arrivals.into_iter().filter_map(|arrival| arrival.held))
    }

    pub fn charge(&mut self, started: Instant) {
        self.not_before = self.not_before.max(earliest_credit(started)) + started.elapsed() * SHARE;
    }

    /// Learns one slice. Returns how many listed pairs had to make room.
    pub fn serve(
        &mut self,
        tenant: &str,
        applied: &AppliedState,
        cache: &mut TenantCache,
        verdicts: &mut Verdicts,
        now: Time,
    ) -> u64 {
        cache.expire(now, SLICE);
        let (mut spent, mut evicted) = (0, 0);
        while spent < SLICE {
            if let Some(mut lesson) = self.lesson.take() {
                // The names differ only between internal addresses and others.
                let mut names: [Option<Vec<(HostName, bool)>>; 2] = [None, None];
                while spent < SLICE
                    && let Some((address, ttl)) = lesson.addresses.pop()
                {
                    let is_internal = applied.is_internal(address);
                    let names = names[usize::from(is_internal)]
                        .get_or_insert_with(|| lesson.names(tenant, applied, is_internal));
                    for (name, is_listed) in names.iter() {
                        evicted += cache.learn(name, address, ttl, *is_listed, now);
                    }
                    spent += names.len();
                }
                self.lesson = Some(lesson).filter(|lesson| !lesson.addresses.is_empty());
            } else if let Some(resolution) = self.resolutions.pop() {
                spent += resolution.chain.len();
                self.lesson = Lesson::of(resolution, cache, now);
            } else if let Some(message) = self.messages.pop_front() {
                spent += PACKET_COST;
                self.resolutions = answer::parse(&message);
            } else {
                self.learnt.extend(self.current.take());
                let Some(arrival) = self.arrivals.pop_front() else { break };
                spent += 1;
                self.read(arrival, verdicts);
            }
        }
        evicted
    }

    fn read(&mut self, Arrival { packet, held, epoch, .. }: Arrival, verdicts: &mut Verdicts) {
        self.bytes -= packet.bytes.len();
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.streams = Streams::default();
        }
        let messages = match Packet::parse(&packet.bytes) {
            Some(Packet { transport: Some(TransportSlice::Udp(udp)), .. }) => Some(vec![udp.payload().to_vec()]),
            Some(Packet { transport: Some(TransportSlice::Tcp(tcp)), source, destination, .. }) => {
                let segment = Segment {
                    sequence: tcp.sequence_number(),
                    opens: tcp.syn(),
                    closes: tcp.fin() || tcp.rst(),
                    data: tcp.payload(),
                };
                self.streams.feed((destination, source), &segment, Instant::now())
            }
            _ => Some(Vec::new()),
        };
        match (messages, held) {
            (Some(messages), _) => (self.messages, self.current) = (messages.into(), held),
            (None, Some(id)) => verdicts.decide(id, false),
            (None, None) => {}
        }
    }
}

impl Lesson {
    /// Takes note of the aliases. `None` if there is no address to learn.
    fn of(resolution: answer::Resolution, cache: &mut TenantCache, now: Time) -> Option<Self> {
        let answer::Resolution { chain, alias_ttls, mut addresses } = resolution;
        let mut has_new_alias = false;
        for (names, ttl) in chain.windows(2).zip(alias_ttls) {
            has_new_alias |= cache.learn_alias(&names[0], &names[1], ttl, now);
        }
        // A caching resolver in the pod may go on with the addresses that it already has for the target.
        if has_new_alias {
            addresses.extend(cache.addresses_of(chain.last()?, now));
        }
        addresses.reverse();
        (!addresses.is_empty()).then(|| Self { chains: cache.chains(&chain), addresses })
    }

    /// Each with whether a rule speaks of it.
    fn names(&self, tenant: &str, applied: &AppliedState, is_internal: bool) -> Vec<(HostName, bool)> {
        let names = self.chains.iter().flat_map(|chain| applied.node.names.names(tenant, chain, is_internal));
        names.map(|name| (name.clone(), applied.lists(tenant, &name))).collect()
    }
}

/// Where a tenant's clock stands when it has saved up all that it may.
fn earliest_credit(now: Instant) -> Instant {
    now.checked_sub(BURST * SHARE).unwrap_or(now)
}
