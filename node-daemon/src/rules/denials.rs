//! Makes denials visible: a log line for some of each caller's, and a count of all.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use postern_policy::Protocol;
use postern_policy::rules::Mode;

use crate::dns::Learning;
use crate::metrics::Metrics;
use crate::netlink;
use crate::netlink::nflog::Log;
use crate::netlink::packet::{Captured, Packet};
use crate::place::Bound;
use crate::rules::applied::{AppliedState, Identity, PolicyState};
use crate::rules::nft::{Field, Nftables, Set, SetKind};
use crate::rules::tables::denial::{BY_SERVICE, Denier};

/// The counters are read this long after a log entry, and again for as long as they move. An idle node reads nothing.
const COUNTING_DELAY: Duration = Duration::from_millis(250);

/// Enough of a packet for its headers.
const COPIED_BYTES: u16 = 128;
const ENTRIES_AT_ONCE: usize = 64;

type Counts = BTreeMap<Box<[u8]>, (u64, Instant)>;

pub struct Denials {
    log: Log,
    /// The kernel's counts, as they were when each was last seen to move.
    counted: BTreeMap<Arc<Set>, Counts>,
    due: Option<Instant>,
}

/// Each layer that can deny, with its policy.
fn deniers(applied: &AppliedState) -> impl Iterator<Item = (Denier<'_>, Option<&PolicyState>)> {
    let policies =
        applied.policies.iter().map(|(key, state)| (Denier::Policy(key, state.policy.mode), Some(state.as_ref())));
    [(Denier::Allowlist, None)].into_iter().chain(policies)
}

/// The policy's name, which is empty for the allowlist, and the mode.
fn describe(state: Option<&PolicyState>) -> (&str, &'static str) {
    let audits = state.is_some_and(|state| state.policy.mode == Mode::Audit);
    (state.map_or("", |state| &state.policy.name), if audits { "audit" } else { "enforce" })
}

impl Bound for Denials {
    fn bind(group: u16) -> io::Result<Self> {
        Ok(Self { log: Log::bind(group, COPIED_BYTES, 1 << 20)?, counted: BTreeMap::new(), due: None })
    }

    fn sockets(&self) -> impl IntoIterator<Item = BorrowedFd<'_>> {
        [self.log.as_fd()]
    }
}

impl Denials {
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Logs the entries that are waiting.
    pub fn log(&mut self, applied: &AppliedState, learning: &Learning, now: Instant) -> io::Result<()> {
        self.log.receive(ENTRIES_AT_ONCE, |prefix, packet| {
            self.due.get_or_insert(now + COUNTING_DELAY);
            write_line(prefix, &packet, applied, learning);
        })?;
        Ok(())
    }

    /// Adds what the kernel has counted since the last time to `metrics`, or with `None` only takes note of it.
    pub fn count(&mut self, kernel: &mut Nftables, applied: &AppliedState, metrics: Option<&Metrics>, now: Instant) {
        self.due = None;
        let mut before = std::mem::take(&mut self.counted);
        for (denier, state) in deniers(applied) {
            for (field, set) in denier.counters() {
                let mut before = before.remove(&set).unwrap_or_default();
                // A set that does not exist has counted nothing.
                for (key, count) in kernel.counts(&set).unwrap_or_default() {
                    let same_meter =
                        |(old, moved): &(u64, Instant)| *old <= count && now < *moved + SetKind::METER_LIFETIME;
                    let (old, moved) = before.remove(&key).filter(same_meter).unwrap_or((0, now));
                    if let Some(metrics) = metrics
                        && count > old
                    {
                        self.due = Some(now + COUNTING_DELAY);
                        let tenant = identity(field, &key).and_then(|identity| applied.identify(identity));
                        let (policy, mode) = describe(state);
                        metrics.count_denials(tenant.map_or("", |known| known.name), policy, mode, count - old);
                    }
                    self.counted
                        .entry(Arc::clone(&set))
                        .or_default()
                        .insert(key, (count, if count > old { now } else { moved }));
                }
            }
        }
    }

    /// A set that is made again counts from zero.
    pub fn forget_sets(&mut self, exists: impl Fn(&Arc<Set>) -> bool) {
        self.counted.retain(|set, _| exists(set));
    }
}

fn identity(field: Field, key: &[u8]) -> Option<Identity> {
    match field {
        Field::Uid => key.first_chunk().map(|uid| Identity::User(u32::from_ne_bytes(*uid))),
        _ => netlink::address(key).map(Identity::Address),
    }
}

fn write_line(prefix: &str, entry: &Captured, applied: &AppliedState, learning: &Learning) -> Option<()> {
    let (layer, rule) = prefix.split_once(' ')?;
    let (_, state) = deniers(applied).find(|(denier, _)| denier.name() == layer)?;
    let unnamed = if rule == BY_SERVICE { BY_SERVICE } else { "default" };
    let rule = state.zip(rule.parse().ok()).and_then(|(state, place): (_, usize)| state.policy.rules.get(place));
    let packet = Packet::parse(&entry.bytes)?;
    let user = entry.sender.filter(|_| applied.node.pod.is_none());
    let known = applied.identify(user.map_or(Identity::Address(packet.source.ip()), Identity::User))?;
    let caller = known
        .pod()
        .map(|pod| format!("pod:{}/{}", known.name, pod.name))
        .or_else(|| known.caller.principals.first().cloned())?;
    let protocol = Protocol::from_number(packet.protocol);
    let (policy, mode) = describe(state);
    let destination = packet.destination.ip();
    let host =
        learning.cache().tenant(known.name).and_then(|it| it.current(destination).next().map(ToString::to_string));
    tracing::info!(
        tenant = known.name,
        caller,
        destination = protocol.map_or_else(|| packet.destination.ip().to_string(), |_| packet.destination.to_string()),
        host,
        protocol = protocol.map_or_else(|| packet.protocol.to_string(), |protocol| protocol.to_string()),
        layer = if state.is_some() { "ForwardingPolicy" } else { "TenantEgressRule" },
        policy,
        rule = rule.map_or(unnamed, |rule| &rule.name),
        mode,
        "connection denied"
    );
    Some(())
}
