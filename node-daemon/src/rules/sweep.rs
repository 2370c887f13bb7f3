//! Judges open connections again, with the evaluator that the rules in the kernel are tested against.
//!
//! What a change of a rule cuts is cut before the change is reported. All that a tenant can bring about, by starting
//! pods or looking names up, is listed on another thread, which rests between listings.

mod judge;
mod scope;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::mem::take;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use self::judge::Judge;
pub use self::scope::SweepScope;
use crate::dns::Learning;
use crate::rules::applied::{AppliedState, Identity};
use crate::rules::conntrack::{Conntrack, ConntrackEntry};
use crate::rules::enforcer::Enforcer;
use crate::rules::labels::{self, CUT, SHARED};
use crate::rules::nft::Nftables;
use crate::rules::tables::openers;

/// A first packet that the old rules let through may be tracked only after the sweep has passed.
const SECOND_SWEEP: Duration = Duration::from_millis(300);
/// A listing in the background is followed by a rest this many times as long.
const REST_FACTOR: u32 = 3;
/// How many of the connections that it has found are labelled in one round of the main loop.
const LABELS_AT_ONCE: usize = 2000;
/// How often expired names are forgotten, and how often while a tenant has more than it may keep.
const FORGETTING_INTERVAL: Duration = Duration::from_secs(60);
const URGENT_FORGETTING_INTERVAL: Duration = Duration::from_secs(5);

/// What the other thread hands back: its socket, and the connections whose label seemed wrong.
type Listing = (Conntrack, io::Result<Vec<ConntrackEntry>>);

pub struct Sweeper {
    conntrack: Conntrack,
    /// The other thread's socket, while that is not at work.
    spare: Option<Conntrack>,
    /// With when it began, and what it is to judge.
    listing: Option<(Receiver<Listing>, Instant, SweepScope)>,
    suspects: Vec<ConntrackEntry>,
    /// What is to be judged in the background, each from that time on.
    deferred: Vec<(Instant, SweepScope)>,
    rested: Instant,
    last_forgetting: Instant,
    /// The users whose stamps a pass has met. A connection outlives the table that noted its opener.
    met: BTreeSet<u32>,
}

impl Sweeper {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            conntrack: Conntrack::open()?,
            spare: Some(Conntrack::open()?),
            listing: None,
            suspects: Vec::new(),
            deferred: Vec::new(),
            rested: Instant::now(),
            last_forgetting: Instant::now(),
            met: BTreeSet::new(),
        })
    }

    /// Cuts the connections that may not go on, and frees those that may again. Returns how many it cut, if it had to
    /// look. After rules have been adopted, the first that succeeds must cover everything.
    pub fn sweep(&mut self, scope: SweepScope, enforcer: &mut Enforcer, now: Instant) -> io::Result<Option<u64>> {
        self.defer(scope.clone(), now + SECOND_SWEEP);
        let learning = Arc::clone(enforcer.learning());
        let (kernel, applied) = enforcer.kernel_and_state();
        let scope = self.without_idle_users(scope, kernel);
        if scope.is_empty() {
            return Ok(None);
        }
        let mut judge = Judge::new(applied, &learning);
        let wrong = self.conntrack.find(scope.sources(), |flow| {
            self.met.extend(labels::stamped_uid(flow.labels));
            scope.covers(flow) && judge.is_mislabelled(flow)
        })?;
        let mut cut = 0;
        for entry in &wrong {
            let cuts = entry.flow.labels & CUT == 0;
            cut += u64::from(self.conntrack.set_label(entry, CUT, cuts)? && cuts);
        }
        Ok(Some(cut))
    }

    /// Has these connections judged in the background, not before `due`.
    pub fn defer(&mut self, scope: SweepScope, due: Instant) {
        if !scope.is_empty() {
            self.deferred.push((due, scope));
        }
    }

    /// When [`Self::advance`] has more to do. The other thread wakes the main loop by itself.
    pub fn due(&self) -> Option<Instant> {
        if !self.suspects.is_empty() {
            return Some(Instant::now());
        }
        let next = self.deferred.iter().map(|(due, _)| *due).min();
        if self.listing.is_some() { None } else { next.map(|due| due.max(self.rested)) }
    }

    pub fn is_idle(&self) -> bool {
        self.listing.is_none() && self.due().is_none()
    }

    /// Acts on what the other thread has found, and gives it what is due. Returns how many connections it cut, if a
    /// sweep has ended or it has labelled any.
    pub fn advance(&mut self, enforcer: &mut Enforcer, now: Instant) -> io::Result<Option<u64>> {
        let has_ended = self.collect()?;
        // Until rules are adopted the applied state may be empty, and would free every connection. Adopting them sweeps all.
        if !enforcer.has_adopted() {
            self.cancel();
            return Ok(None);
        }
        let (learning, mut cut) = (Arc::clone(enforcer.learning()), has_ended.then_some(0));
        let (kernel, applied) = enforcer.kernel_and_state();
        // The rules may have changed since the other thread began.
        let mut judge = Judge::new(applied, &learning);
        for entry in self.suspects.split_off(self.suspects.len().saturating_sub(LABELS_AT_ONCE)) {
            let cuts = judge.cuts(&entry.flow);
            *cut.get_or_insert(0) += u64::from(self.conntrack.set_label(&entry, CUT, cuts)? && cuts);
        }
        if self.listing.is_none() && self.suspects.is_empty() && self.rested <= now {
            self.begin(kernel, applied, &learning, now)?;
        }
        Ok(cut)
    }

    pub fn cancel(&mut self) {
        self.deferred.clear();
        self.suspects.clear();
    }

    /// Has each packet of these addresses' connections judged from now on.
    pub fn disown(&mut self, addresses: &BTreeSet<IpAddr>) -> io::Result<()> {
        let is_theirs = |labels: u128| labels & SHARED == 0 && labels::stamped_uid(labels).is_none();
        for entry in self.conntrack.find(Some(addresses), |flow| is_theirs(flow.labels))? {
            self.conntrack.set_label(&entry, SHARED, true)?;
        }
        Ok(())
    }

    /// The kernel cannot list connections by their user, so nothing is listed for users who have opened none here.
    fn without_idle_users(&self, mut scope: SweepScope, kernel: &mut Nftables) -> SweepScope {
        let openers = openers();
        scope.retain_users(|uid| {
            self.met.contains(&uid) || kernel.has_key(&openers, &uid.to_ne_bytes()).unwrap_or(true)
        });
        scope
    }

    /// Returns whether a sweep in the background has ended.
    fn collect(&mut self) -> io::Result<bool> {
        let Some((receiver, began, scope)) = self.listing.take() else { return Ok(false) };
        let found = match receiver.try_recv() {
            Ok((conntrack, found)) => {
                self.spare = Some(conntrack);
                found
            }
            Err(TryRecvError::Empty) => {
                self.listing = Some((receiver, began, scope));
                return Ok(false);
            }
            Err(TryRecvError::Disconnected) => Err(io::Error::other("the thread that lists them has stopped")),
        };
        self.rested = Instant::now() + began.elapsed() * REST_FACTOR;
        self.suspects = found?;
        Ok(!scope.is_empty())
    }

    fn begin(
        &mut self,
        kernel: &mut Nftables,
        applied: &AppliedState,
        learning: &Arc<Learning>,
        now: Instant,
    ) -> io::Result<()> {
        let mut scope = SweepScope::default();
        for (_, due) in self.deferred.extract_if(.., |(due, _)| *due <= now) {
            scope.extend(due);
        }
        let (judged, forgetful) = (self.without_idle_users(scope, kernel), self.tenants_that_forget(learning, now));
        if judged.is_empty() && forgetful.is_empty() {
            return Ok(());
        }
        let mut listed = judged.clone();
        for tenant in forgetful.iter().filter_map(|name| applied.tenants.get(name)) {
            for identity in tenant.residents() {
                listed.add(identity);
            }
        }
        let listed = self.without_idle_users(listed, kernel);
        let mut conntrack = take(&mut self.spare).map_or_else(Conntrack::open, Ok)?;
        let (applied, learning, (sender, receiver)) = (applied.clone(), Arc::clone(learning), mpsc::channel());
        self.listing = Some((receiver, Instant::now(), judged.clone()));
        let list = move || {
            let found = list_and_forget(&mut conntrack, &listed, &judged, forgetful, &applied, &learning);
            // The daemon may be stopping.
            sender.send((conntrack, found)).ok();
            learning.has_news.notify_one();
        };
        thread::Builder::new().name("sweep".into()).spawn(list).map(drop)
    }

    fn tenants_that_forget(&mut self, learning: &Learning, now: Instant) -> Vec<String> {
        if now < self.last_forgetting + URGENT_FORGETTING_INTERVAL {
            return Vec::new();
        }
        let cache = learning.cache();
        if now < self.last_forgetting + FORGETTING_INTERVAL && !cache.iter().any(|(_, it)| it.has_too_many_expired()) {
            return Vec::new();
        }
        self.last_forgetting = now;
        cache.iter().filter(|(_, it)| it.expired_count() > 0).map(|(name, _)| name.clone()).collect()
    }
}

/// Returns those of the `judged` connections whose label is wrong. The `forgetful` tenants forget the expired names of
/// the addresses to which none of the `listed` connections goes.
fn list_and_forget(
    conntrack: &mut Conntrack,
    listed: &SweepScope,
    judged: &SweepScope,
    forgetful: Vec<String>,
    applied: &AppliedState,
    learning: &Learning,
) -> io::Result<Vec<ConntrackEntry>> {
    let (began, mut judge) = (Timestamp::now().as_second(), Judge::new(applied, learning));
    let mut in_use = BTreeMap::from_iter(forgetful.into_iter().map(|tenant| (tenant, BTreeSet::<IpAddr>::new())));
    let wrong = conntrack.find(listed.sources(), |flow| {
        let opener: Identity = flow.opener();
        if let Some(addresses) = applied.tenant_of(opener).and_then(|tenant| in_use.get_mut(tenant)) {
            addresses.extend(flow.destinations());
        }
        judged.covers(flow) && judge.is_mislabelled(flow)
    })?;
    for (tenant, addresses) in in_use {
        if let Some(own) = learning.cache().existing_mut(&tenant) {
            own.forget(began, |address| addresses.contains(&address));
        }
    }
    Ok(wrong)
}
