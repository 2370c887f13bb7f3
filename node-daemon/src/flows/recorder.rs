//! The thread that reads the first packets that the rules hand over.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::Tally;
use super::describe::{Describer, Seen};
use crate::dns::Learning;
use crate::netlink;
use crate::netlink::nflog::Log;
use crate::netlink::packet::{Captured, Packet};
use crate::place::{Bound, Netns, Place, Sockets};
use crate::rules::applied::{AppliedState, Identity};
use crate::rules::conntrack::{Conntrack, Flow};
use crate::rules::labels::{self, CUT, SHARED};
use crate::rules::nft::{Family, SetReader, Table};
use crate::rules::sweep::SweepScope;
use crate::rules::tables::recording::{self, Logged};

/// Enough of a packet for its headers.
const COPIED_BYTES: u16 = 128;
const SOCKET_BYTES: usize = 16 << 20;
const MAX_BATCH: usize = 16_384;
/// Packets are read this long after the first. By then the DNS thread has seen the answer that came just before it.
const GATHERING: Duration = Duration::from_millis(50);
/// How much longer they wait while that thread has yet to learn from their tenant's answers.
const NAMES_TIMEOUT: Duration = Duration::from_millis(400);
const NAMES_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// What one tenant's connections may cost in one batch. The rest of them count as dropped.
const TIME_PER_TENANT: Duration = Duration::from_millis(100);

/// Dropping it ends the thread.
pub struct Recorder {
    /// A byte on it wakes the thread, which ends when it is closed.
    lifeline: Option<UnixStream>,
    newly_audited: Sender<Audited>,
    /// As at the last look.
    audited: BTreeSet<Audited>,
    thread: Option<JoinHandle<()>>,
    sources: Arc<Sockets<Source>>,
    channel: u16,
}

/// A tenant, and a place in which it is audited.
type Audited = (Place, String);

/// The sockets of one place.
struct Source {
    log: Log,
    sets: SetReader,
    conntrack: Conntrack,
}

impl Bound for Source {
    fn bind(channel: u16) -> io::Result<Self> {
        let log = Log::bind(recording::flows_group(channel), COPIED_BYTES, SOCKET_BYTES)?;
        Ok(Self { log, sets: SetReader::open()?, conntrack: Conntrack::open_without_trial()? })
    }

    fn sockets(&self) -> impl IntoIterator<Item = BorrowedFd<'_>> {
        [self.log.as_fd()]
    }
}

impl Recorder {
    pub fn start(channel: u16, learning: Arc<Learning>, tally: Arc<Tally>) -> io::Result<Self> {
        let ((lifeline, far_end), (newly_audited, receiver)) = (UnixStream::pair()?, mpsc::channel());
        lifeline.set_nonblocking(true)?;
        let sources = Arc::new(Sockets::open(channel)?);
        let reader = Reader { sources: Arc::clone(&sources), learning, tally };
        let thread = thread::Builder::new().name("flows".into()).spawn(move || {
            if let Err(error) = reader.run(far_end, &receiver) {
                tracing::error!(%error, "recording connections failed");
            }
        })?;
        Ok(Self {
            lifeline: Some(lifeline),
            newly_audited,
            audited: BTreeSet::new(),
            thread: Some(thread),
            sources,
            channel,
        })
    }

    /// Records in these pods too, and in no other.
    pub fn follow_pods(&self, pods: &BTreeMap<Place, &Netns>) -> io::Result<()> {
        self.sources.follow(self.channel, pods)
    }

    pub fn has_stopped(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Has the open connections of newly audited tenants recorded. A pool's would otherwise be in no suggestion, and so
    /// would those that were opened while no daemon ran.
    pub fn follow<'a>(&mut self, places: impl IntoIterator<Item = (Place, &'a AppliedState)>) {
        let mut audited = BTreeSet::new();
        for (place, applied) in places {
            let here = applied.tenants.iter().filter(|(_, tenant)| tenant.is_audited_here());
            audited.extend(here.map(|(name, _)| (place, name.clone())));
        }
        let known = std::mem::replace(&mut self.audited, audited);
        for new in self.audited.difference(&known) {
            // If the thread has stopped, its successor begins with all of them.
            self.newly_audited.send(new.clone()).ok();
        }
        if let Some(lifeline) = self.lifeline.as_mut().filter(|_| !self.audited.is_subset(&known)) {
            lifeline.write_all(&[0]).ok();
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.lifeline = None;
        // A panic of the thread has been printed already.
        self.thread.take().map(JoinHandle::join);
    }
}

/// Connections that differ only in their source ports, with how many there were.
type Batch = BTreeMap<(Identity, Seen, Flow), i64>;
/// By source and delivered address, what was dialled.
type Translations = BTreeMap<(SocketAddr, IpAddr), SocketAddr>;

struct Reader {
    sources: Arc<Sockets<Source>>,
    learning: Arc<Learning>,
    tally: Arc<Tally>,
}

impl Reader {
    fn run(&self, mut lifeline: UnixStream, newly_audited: &Receiver<Audited>) -> io::Result<()> {
        loop {
            let mut sockets = [lifeline.as_fd(), self.sources.as_fd()].map(|it| PollFd::new(it, PollFlags::POLLIN));
            match poll(&mut sockets, PollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                polled => polled?,
            };
            if sockets[0].any() == Some(true) && lifeline.read(&mut [0; 256])? == 0 {
                return Ok(());
            }
            thread::sleep(GATHERING);
            let deadline = Instant::now() + NAMES_TIMEOUT;
            for place in self.sources.readable()? {
                self.sources.with(place, |source| self.read_log(place, source, deadline)).transpose()?;
            }
            let mut tenants_in: BTreeMap<Place, Vec<String>> = BTreeMap::new();
            for (place, tenant) in newly_audited.try_iter() {
                tenants_in.entry(place).or_default().push(tenant);
            }
            for (place, tenants) in tenants_in {
                self.sources.with(place, |source| self.read_open_connections(place, source, &tenants)).transpose()?;
            }
        }
    }

    fn read_log(&self, place: Place, source: &mut Source, deadline: Instant) -> io::Result<()> {
        let mut entries = Vec::new();
        let has_lost = source.log.receive(MAX_BATCH, |prefix, mut packet| {
            // In a pod every user is that pod.
            packet.sender.take_if(|_| place != Place::NODE);
            entries.extend(Logged::of_prefix(prefix).zip(flow_of(&packet)));
        })?;
        let (mut batch, mut excess) = (Batch::new(), Vec::new());
        let mut translations: BTreeMap<Table, Translations> = BTreeMap::new();
        for ((table, logged), mut flow) in entries {
            if logged == Logged::Excess {
                excess.push(flow.opener());
                continue;
            }
            if logged == Logged::Translated {
                let known = translations.entry(table).or_insert_with(|| read_translations(&mut source.sets, table));
                let Some(&dialled) = known.get(&(flow.source, flow.delivered.ip())) else {
                    excess.push(flow.opener());
                    continue;
                };
                flow.dialled = dialled;
            }
            let seen = if table == Table::Callers { Seen::Passing } else { Seen::Refused };
            *batch.entry(batch_key(flow, seen)).or_default() += 1;
        }

        let in_force = self.learning.applied();
        let Some(applied) = in_force.at(place) else { return Ok(()) };
        let mut incomplete = Vec::from_iter(excess.into_iter().filter_map(|caller| applied.tenant_of(caller)));
        if has_lost {
            // Nobody knows whose packets those were.
            incomplete.extend(applied.tenants.iter().filter(|(_, it)| it.is_audited_here()).map(|(name, _)| &name[..]));
        }
        for tenant in incomplete {
            self.tally.note_dropped(tenant, 1);
        }
        let tenants = BTreeSet::from_iter(batch.keys().filter_map(|(caller, ..)| applied.tenant_of(*caller)));
        let tenants = BTreeSet::from_iter(tenants.into_iter().map(str::to_owned));
        drop(in_force);
        while !self.learning.behind().is_disjoint(&tenants) && Instant::now() < deadline {
            thread::sleep(NAMES_POLL_INTERVAL);
        }
        self.record(place, batch);
        Ok(())
    }

    fn read_open_connections(&self, place: Place, source: &mut Source, tenants: &[String]) -> io::Result<()> {
        let in_force = self.learning.applied();
        let states = tenants.iter().filter_map(|name| in_force.at(place)?.tenants.get(name));
        let scope = SweepScope::from_iter(states.flat_map(|tenant| tenant.residents()));
        drop(in_force);
        if scope.is_empty() {
            return Ok(());
        }
        let (mut batch, mut per_caller) = (Batch::new(), BTreeMap::<Identity, usize>::new());
        source.conntrack.find(scope.sources(), |flow| {
            // One that is marked as shared may be that of an earlier pod on this address.
            if scope.covers(flow) && flow.labels & (CUT | SHARED) == 0 {
                let count = per_caller.entry(flow.opener()).or_default();
                // The tally would have no room for more, and says so.
                if *count <= 2 * Tally::MAX_FLOWS && batch.insert(batch_key(*flow, Seen::Open), 1).is_none() {
                    *count += 1;
                }
            }
            false
        })?;
        self.record(place, batch);
        Ok(())
    }

    fn record(&self, place: Place, batch: Batch) {
        if batch.is_empty() {
            return;
        }
        // The main loop waits for the lock, so the work is done on a copy.
        let callers = batch.keys().map(|(caller, ..)| *caller);
        let Some(applied) = self.learning.applied().at(place).map(|it| it.for_callers(callers)) else { return };
        let (mut describer, mut spent) = (Describer::new(&applied, &self.learning), BTreeMap::new());
        for ((caller, seen, flow), count) in batch {
            let Some(known) = applied.identify(caller).filter(|known| known.caller.transport.is_local()) else {
                continue;
            };
            let (began, spent) = (Instant::now(), spent.entry(known.name).or_insert(Duration::ZERO));
            if *spent > TIME_PER_TENANT && seen != Seen::Open {
                self.tally.note_dropped(known.name, count);
            } else if let Some(described) = describer.describe(&known, &flow, seen) {
                self.tally.add(known.name, described, count);
            }
            *spent += began.elapsed();
        }
    }
}

/// A set that has gone with its table meanwhile holds none.
fn read_translations(sets: &mut SetReader, table: Table) -> Translations {
    let keys = Family::BOTH.map(|family| sets.keys(&recording::translations(table, family)).unwrap_or_default());
    keys.iter().flatten().filter_map(|key| translation(key)).collect()
}

fn batch_key(mut flow: Flow, seen: Seen) -> (Identity, Seen, Flow) {
    flow.source.set_port(0);
    flow.labels &= labels::UID;
    (flow.opener(), seen, flow)
}

fn flow_of(captured: &Captured) -> Option<Flow> {
    let packet = Packet::parse(&captured.bytes)?;
    Some(Flow {
        protocol: packet.protocol,
        is_echo: packet.is_echo(),
        source: packet.source,
        dialled: packet.destination,
        delivered: packet.destination,
        labels: captured.sender.map_or(0, labels::stamp),
    })
}

/// Reads a key of [`recording::translations`], which has three addresses and two ports of four bytes each.
fn translation(key: &[u8]) -> Option<((SocketAddr, IpAddr), SocketAddr)> {
    let length = key.len().checked_sub(8)? / 3;
    let socket = |bytes: &[u8]| {
        let (address, port) = bytes.split_at_checked(length)?;
        Some(SocketAddr::new(netlink::address(address)?, u16::from_be_bytes(*port.first_chunk()?)))
    };
    let (source, rest) = key.split_at_checked(length + 4)?;
    let (delivered, dialled) = rest.split_at_checked(length)?;
    Some(((socket(source)?, netlink::address(delivered)?), socket(dialled)?))
}
