//! Judges open connections again, with the evaluator that the rules in the kernel are tested against.
//!
//! What a change of a rule cuts is cut before the change is reported. All that a tenant can bring about, by starting
//! pods or looking names up, is listed on another thread, which rests between listings.

mod judge;
mod listing;
mod scope;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use self::judge::Judge;
use self::listing::{Listing, Suspects, list_and_forget};
pub use self::scope::SweepScope;
use crate::dns::Learning;
use crate::place::{Netns, Place};
use crate::rules::conntrack::Conntrack;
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

/// One place's table of connections, with a socket for each thread.
struct Tracked {
    own: Conntrack,
    spare: Arc<Mutex<Conntrack>>,
}

impl Tracked {
    fn open(open: fn() -> io::Result<Conntrack>) -> io::Result<Self> {
        Ok(Self { own: open()?, spare: Arc::new(Mutex::new(open()?)) })
    }
}

pub struct Sweeper {
    tables: BTreeMap<Place, Tracked>,
    /// The other thread's work, with when it began and what it is to judge.
    listing: Option<(Receiver<io::Result<Suspects>>, Instant, SweepScope)>,
    suspects: Suspects,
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
            tables: [(Place::NODE, Tracked::open(Conntrack::open)?)].into(),
            listing: None,
            suspects: Vec::new(),
            deferred: Vec::new(),
            rested: Instant::now(),
            last_forgetting: Instant::now(),
            met: BTreeSet::new(),
        })
    }

    pub fn add_pod(&mut self, pod: Place, netns: &Netns) -> io::Result<()> {
        self.tables.insert(pod, netns.enter(|| Tracked::open(Conntrack::open_without_trial))?);
        Ok(())
    }

    pub fn remove_pod(&mut self, pod: Place) {
        self.tables.remove(&pod);
    }

    /// Cuts the connections that may not go on, and frees those that may again. Returns how many it cut, if it had to
    /// look. After rules have been adopted, the first that succeeds must cover everything.
    pub fn sweep(&mut self, scope: SweepScope, enforcer: &mut Enforcer, now: Instant) -> io::Result<Option<u64>> {
        self.defer(scope.clone(), now + SECOND_SWEEP);
        let learning = Arc::clone(enforcer.learning());
        let scope = self.without_idle_users(scope, enforcer.kernel_and_state().0);
        if scope.is_empty() {
            return Ok(None);
        }
        let (in_force, mut cut) = (learning.applied(), 0);
        for (place, scope) in scope.by_place() {
            let Some((table, applied)) = self.tables.get_mut(&place).zip(in_force.at(place)) else { continue };
            let mut judge = Judge::new(applied, &learning).strict();
            let wrong = table.own.find(scope.sources(), |flow| {
                self.met.extend(labels::stamped_uid(flow.labels));
                scope.covers(flow) && judge.is_mislabelled(flow)
            })?;
            for entry in &wrong {
                let cuts = entry.flow.labels & CUT == 0;
                cut += u64::from(table.own.set_label(entry, CUT, cuts)? && cuts);
            }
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
        // The rules may have changed since the other thread began.
        let (in_force, mut judges) = (learning.applied(), BTreeMap::new());
        for (place, entry) in self.suspects.split_off(self.suspects.len().saturating_sub(LABELS_AT_ONCE)) {
            let Some((table, applied)) = self.tables.get_mut(&place).zip(in_force.at(place)) else { continue };
            let cuts = judges.entry(place).or_insert_with(|| Judge::new(applied, &learning)).cuts(&entry.flow);
            *cut.get_or_insert(0) += u64::from(table.own.set_label(&entry, CUT, cuts)? && cuts);
        }
        drop(in_force);
        if self.listing.is_none() && self.suspects.is_empty() && self.rested <= now {
            self.begin(enforcer.kernel_and_state().0, &learning, now)?;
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
        let Some(table) = self.tables.get_mut(&Place::NODE) else { return Ok(()) };
        for entry in table.own.find(Some(addresses), |flow| is_theirs(flow.labels))? {
            table.own.set_label(&entry, SHARED, true)?;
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
            Ok(found) => found,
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

    fn begin(&mut self, kernel: &mut Nftables, learning: &Arc<Learning>, now: Instant) -> io::Result<()> {
        let mut scope = SweepScope::default();
        for (_, due) in self.deferred.extract_if(.., |(due, _)| *due <= now) {
            scope.extend(due);
        }
        let (judged, forgetful) = (self.without_idle_users(scope, kernel), self.tenants_that_forget(learning, now));
        if judged.is_empty() && forgetful.is_empty() {
            return Ok(());
        }
        let (in_force, mut listed) = (learning.applied(), judged.clone());
        for name in &forgetful {
            listed.pods.extend(in_force.pods_of(name));
            listed.extend(in_force.node.tenants.get(name).iter().flat_map(|tenant| tenant.residents()).collect());
        }
        let mut judged_in = BTreeMap::from_iter(judged.by_place());
        let listed = self.without_idle_users(listed, kernel);
        let listings = Vec::from_iter(listed.by_place().filter_map(|(place, listed)| {
            let (conntrack, applied) = (Arc::clone(&self.tables.get(&place)?.spare), in_force.at(place)?.clone());
            Some(Listing { place, conntrack, applied, listed, judged: judged_in.remove(&place).unwrap_or_default() })
        }));
        let (learning, (sender, receiver)) = (Arc::clone(learning), mpsc::channel());
        self.listing = Some((receiver, Instant::now(), judged));
        let list = move || {
            // The daemon may be stopping.
            sender.send(list_and_forget(listings, forgetful, &learning)).ok();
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
