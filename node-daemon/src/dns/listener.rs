//! The thread that holds each DNS answer until the addresses in it are open.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::mem::take;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use postern_policy::Protocol;

use super::askers::Askers;
use super::backlog::Backlog;
use super::intake::{Arrival, Intake, Source};
use super::learning::{InForce, Learning};
use crate::metrics::Metrics;
use crate::netlink::packet::Packet;
use crate::network::links::LOOPBACK;
use crate::place::{Netns, Place, Sockets};
use crate::rules::applied::{AppliedState, Identity};

/// How long an answer waits for its pod to be classified. Resolvers ask again after five seconds.
const NEW_POD_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_FOR_NEW_PODS: usize = 1024;
/// How soon the thread looks again at what waits for the main loop: a new pod, or the end of a transaction.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);
/// Names expire at whole seconds.
const TICK: Duration = Duration::from_secs(1);

/// Dropping it ends the thread. Answers then pass, as they do with no daemon.
pub struct Listener {
    /// The thread ends when this is closed.
    lifeline: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
    sources: Arc<Sockets<Source>>,
    channel: u16,
}

impl Listener {
    pub fn start(channel: u16, learning: Arc<Learning>, metrics: Metrics) -> io::Result<Self> {
        let (lifeline, far_end) = UnixStream::pair()?;
        let sources = Arc::new(Sockets::open(channel)?);
        let mut server = Server {
            intake: Intake::new(Arc::clone(&sources)),
            learning,
            metrics,
            askers: Askers::default(),
            for_new_pods: VecDeque::new(),
            backlogs: BTreeMap::new(),
            busy: BTreeSet::new(),
            over_share: BTreeSet::new(),
            next_tick: Some(Instant::now()),
        };
        let thread = thread::Builder::new().name("lookups".into()).spawn(move || {
            if let Err(error) = server.run(&far_end) {
                tracing::error!(%error, "serving look-ups failed");
            }
        })?;
        Ok(Self { lifeline: Some(lifeline), thread: Some(thread), sources, channel })
    }

    /// Serves these pods' look-ups too, and no other pod's.
    pub fn follow_pods(&self, pods: &BTreeMap<Place, &Netns>) -> io::Result<()> {
        self.sources.follow(self.channel, pods)
    }

    pub fn has_stopped(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.lifeline = None;
        // A panic of the thread has been printed already.
        self.thread.take().map(JoinHandle::join);
    }
}

enum Receiver<'a> {
    Tenant(&'a str),
    /// A pod that will be known in a moment.
    NewPod,
    Nobody,
}

struct Server {
    intake: Intake,
    learning: Arc<Learning>,
    metrics: Metrics,
    askers: Askers,
    /// Each with how long it may wait.
    for_new_pods: VecDeque<(Instant, Arrival)>,
    backlogs: BTreeMap<String, Backlog>,
    /// The tenants that have something to learn or to expire.
    busy: BTreeSet<String>,
    /// The tenants that have gone past their share since the last tick.
    over_share: BTreeSet<String>,
    /// `None` while nothing is known that could expire.
    next_tick: Option<Instant>,
}

impl Server {
    fn run(&mut self, lifeline: &UnixStream) -> io::Result<()> {
        while self.wait(lifeline)? {
            let now = Instant::now();
            self.receive(now)?;
            if self.next_tick.is_some_and(|tick| tick <= now) {
                self.tick(now);
            }
            if let Some((tenant, _)) = self.next_turn().filter(|(_, due)| *due <= now) {
                self.serve(&tenant.clone())?;
            }
            self.intake.release()?;
        }
        self.learning.behind().clear();
        // The kernel drops what is still queued when the socket closes.
        let waiting = self.for_new_pods.drain(..).filter_map(|(_, arrival)| arrival.held);
        for id in waiting.chain(take(&mut self.backlogs).into_values().flat_map(Backlog::into_held)) {
            self.intake.verdicts.decide(id, true);
        }
        self.intake.release()
    }

    /// The busy tenant that has used the least time lately, and when it may go on.
    fn next_turn(&self) -> Option<(&String, Instant)> {
        let turns = self.busy.iter().filter_map(|tenant| Some((tenant, self.backlogs.get(tenant)?.not_before)));
        turns.min_by_key(|(_, due)| *due)
    }

    /// Returns whether the thread is to go on.
    fn wait(&self, lifeline: &UnixStream) -> io::Result<bool> {
        let now = Instant::now();
        let retry = (!self.for_new_pods.is_empty()).then(|| now + RETRY_INTERVAL);
        let due = [self.next_turn().map(|(_, due)| due), retry, self.next_tick].into_iter().flatten().min();
        let milliseconds = due.map(|due| due.saturating_duration_since(now).as_micros().div_ceil(1000));
        let timeout = PollTimeout::from(milliseconds.map(|it| u16::try_from(it).unwrap_or(u16::MAX)));
        let mut sockets =
            [lifeline.as_fd(), self.intake.sources.as_fd()].map(|socket| PollFd::new(socket, PollFlags::POLLIN));
        match poll(&mut sockets, timeout) {
            Ok(_) | Err(Errno::EINTR) => Ok(sockets[0].any() != Some(true)),
            Err(error) => Err(error.into()),
        }
    }

    /// Puts each answer into its tenant's backlog.
    fn receive(&mut self, now: Instant) -> io::Result<()> {
        let batch = self.intake.receive()?;
        if !batch.answers.is_empty() || !batch.queries.is_empty() || !batch.excess.is_empty() {
            self.next_tick.get_or_insert(now + TICK);
        }
        for query in &batch.queries {
            if let Some((packet, uid)) = Packet::parse(&query.bytes).zip(query.sender) {
                self.askers.note((packet.protocol, packet.source, packet.destination), uid, now);
            }
        }
        let applied = self.learning.applied();
        for (place, captured) in &batch.excess {
            let receiver = Packet::parse(&captured.bytes).map(|packet| Identity::Address(packet.destination.ip()));
            let caller = captured
                .sender
                .map(Identity::User)
                .into_iter()
                .chain(receiver)
                .find_map(|it| applied.at(*place)?.tenant_of(it));
            self.over_share.extend(caller.map(str::to_owned));
        }
        let fresh = batch.answers.into_iter().map(|arrival| (now + NEW_POD_TIMEOUT, arrival));
        for (deadline, arrival) in take(&mut self.for_new_pods).into_iter().chain(fresh) {
            let packet = Packet::parse(&arrival.packet.bytes);
            let is_tcp = packet.as_ref().is_some_and(|it| it.protocol == Protocol::Tcp.number());
            match packet.map_or(Receiver::Nobody, |packet| receiver(&arrival, &packet, &self.askers, &applied)) {
                Receiver::Tenant(tenant) => {
                    let backlog = self.backlogs.entry(tenant.to_owned()).or_insert_with(|| Backlog::new(now));
                    if !backlog.push(arrival, is_tcp, &mut self.intake.verdicts) {
                        self.over_share.insert(tenant.to_owned());
                    }
                    self.busy.insert(tenant.to_owned());
                    self.learning.behind().insert(tenant.to_owned());
                }
                Receiver::NewPod if now < deadline && self.for_new_pods.len() < MAX_FOR_NEW_PODS => {
                    self.for_new_pods.push_back((deadline, arrival));
                }
                Receiver::NewPod | Receiver::Nobody => {
                    if let Some(id) = arrival.held {
                        self.intake.verdicts.decide(id, true);
                    }
                }
            }
        }
        Ok(())
    }

    /// Gives a tenant one slice of the thread's time.
    fn serve(&mut self, tenant: &str) -> io::Result<()> {
        let Some(backlog) = self.backlogs.get_mut(tenant) else { return Ok(()) };
        let (started, second, verdicts) = (Instant::now(), Timestamp::now().as_second(), &mut self.intake.verdicts);
        let has_changes = {
            let (applied, mut cache) = (self.learning.applied(), self.learning.cache());
            let own = cache.tenant_mut(tenant);
            // What the last slice taught is still waiting if the main loop was changing the ruleset then.
            if !own.has_changes() {
                self.metrics.learnt_evictions.inc_by(backlog.serve(tenant, &applied.node, own, verdicts, second));
            }
            own.has_changes()
        };
        // The main loop may have taken the changes since the last attempt, and not have sent them yet.
        backlog.awaits_kernel = (has_changes || backlog.awaits_kernel) && !self.learning.try_open(tenant);
        if backlog.awaits_kernel {
            backlog.charge(started);
            backlog.not_before = backlog.not_before.max(Instant::now() + RETRY_INTERVAL);
            return Ok(());
        }
        for id in backlog.learnt.drain(..) {
            verdicts.decide(id, true);
        }
        self.intake.release()?;
        let mut cache = self.learning.cache();
        let own = cache.tenant_mut(tenant);
        own.save();
        if !backlog.has_work() {
            self.learning.behind().remove(tenant);
        }
        if !backlog.has_work() && !own.has_due(second) {
            self.busy.remove(tenant);
        }
        backlog.charge(started);
        Ok(())
    }

    fn tick(&mut self, now: Instant) {
        let (applied, mut cache, second) =
            (self.learning.applied(), self.learning.cache(), Timestamp::now().as_second());
        self.askers.expire(now);
        self.backlogs.retain(|tenant, backlog| {
            self.busy.contains(tenant) || (!backlog.is_idle(now) && applied.node.tenants.contains_key(tenant))
        });
        cache.remove_empty_tenants();
        for (tenant, _) in cache.iter().filter(|(_, own)| own.has_due(second)) {
            self.backlogs.entry(tenant.clone()).or_insert_with(|| Backlog::new(now));
            self.busy.insert(tenant.clone());
        }
        self.metrics.learnt_addresses.set(cache.iter().map(|(_, own)| own.listed_count() as i64).sum());
        for tenant in take(&mut self.over_share) {
            self.metrics.count_second_over_share(&tenant);
        }
        let is_idle = cache.is_empty() && self.askers.is_empty() && self.backlogs.is_empty();
        self.next_tick = (!is_idle).then(|| now + TICK);
    }
}

/// Whom an answer is for.
fn receiver<'a>(arrival: &Arrival, packet: &Packet<'_>, askers: &Askers, in_force: &'a InForce) -> Receiver<'a> {
    let (captured, Some(applied)) = (&arrival.packet, in_force.at(arrival.place)) else { return Receiver::Nobody };
    if arrival.place != Place::NODE {
        let tenant = applied.tenant_of(Identity::Address(packet.destination.ip()));
        return tenant.filter(|_| !is_claimed(packet, applied)).map_or(Receiver::Nobody, Receiver::Tenant);
    }
    // No tenant's user is a resolver, whatever address it has bound.
    if captured.sender.is_some_and(|uid| applied.tenant_of(Identity::User(uid)).is_some()) {
        return Receiver::Nobody;
    }
    let Some(link) = captured.output_link.filter(|&link| link != LOOPBACK) else {
        let user = askers.user(&(packet.protocol, packet.destination, packet.source));
        return user.and_then(|uid| applied.tenant_of(Identity::User(uid))).map_or(Receiver::Nobody, Receiver::Tenant);
    };
    let address = packet.destination.ip();
    // On another link it is for a new pod that has the address of a dead one.
    let is_on_the_link =
        |name: &&str| applied.tenants.get(*name).and_then(|it| it.pod(address)).is_some_and(|it| it.link == link);
    match applied.tenant_of(Identity::Address(address)).filter(is_on_the_link) {
        Some(tenant) => Receiver::Tenant(tenant),
        None if applied.node.may_hold(link) => Receiver::NewPod,
        None => Receiver::Nobody,
    }
}

/// Whether a Service has claimed the resolver's address. Inside a pod its answers would look like the resolver's own.
fn is_claimed(packet: &Packet<'_>, applied: &AppliedState) -> bool {
    let (cluster, source) = (&applied.node.cluster, packet.source);
    let frontend = Protocol::from_number(packet.protocol).map(|protocol| (source.ip(), protocol, source.port()));
    let mut endpoints = frontend.and_then(|it| applied.services.endpoints(it)).into_iter().flatten();
    !cluster.service_ranges.contains(source.ip()) && endpoints.any(|it| !cluster.resolvers.contains(&it.socket.ip()))
}
