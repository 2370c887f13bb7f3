//! The daemon's loop: wait for news, then plan, apply and report.

mod converge;
mod retire;
mod wiring;

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::Context;
use futures::{FutureExt, Stream, StreamExt};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use postern_crds::internal::{NodeReportSpec, Subject};
use postern_runtime::Readiness;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::watch::Sender;

use self::converge::{INSPECTION, Wait};
use crate::denials::Denials;
use crate::dns::{DnsCache, Limits, Listener};
use crate::enforcer::Enforcer;
use crate::handshakes::Handshakes;
use crate::inherited::Inherited;
use crate::intent::{Event, Intent, Queries, Query};
use crate::metrics::Metrics;
use crate::network::monitor::{self, News};
use crate::network::{Keys, Network, Tunnels};
use crate::nft::{Kernel, Monitor};
use crate::pods::Findings;
use crate::pods::cni_cache::CacheMonitor;
use crate::report::Report;
use crate::saved::{self, Restored, Restrictions, Saver};
use crate::setbacks::Setbacks;
use crate::settings::Settings;
use crate::surroundings::Surroundings;
use crate::sweep::Sweeper;

/// How many waiting events go into one transaction.
const BATCH: usize = 2000;
/// A device that goes takes many addresses and routes with it, and one look should see them all.
const REPAIR_DELAY: Duration = Duration::from_millis(100);

/// Caches sync within this time unless something is missing, so a usual start does not touch the inherited rules.
const SYNC_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Daemon<'a> {
    settings: &'a Settings,
    metrics: Metrics,
    intent: Intent,
    surroundings: Surroundings,
    enforcer: Enforcer,
    network: Network,
    handshakes: Handshakes,
    sweeper: Sweeper,
    saver: Saver,
    setbacks: Setbacks,
    /// Bound only once there is a world to judge by. Until then answers pass, as they do with no daemon.
    listener: Option<Listener>,
    denials: Option<AsyncFd<Denials>>,
    /// Only where tables are not locked.
    monitor: Option<AsyncFd<Monitor>>,
    network_monitor: Option<AsyncFd<monitor::Monitor>>,
    cni_monitor: Option<AsyncFd<CacheMonitor>>,
    missing_kernel_options: Vec<&'static str>,
    /// Whether the last look at the node's links succeeded. Without it every pod would seem to be gone.
    has_looked: bool,
    findings: Findings,
    /// Whether the last round was to enforce nothing.
    has_stood_down: bool,
    /// Tenants whose Roster is awaited.
    awaited: BTreeMap<Subject, Wait>,
    /// The mark that the last round could have reported.
    seen_through: i64,
    /// Addresses whose pods have gone, and whose connections are still to be marked.
    released: BTreeSet<IpAddr>,
    next_inspection: Instant,
    /// When the daemon began to wait for its caches.
    waiting_since: Instant,
    /// Present while the kernel holds rules that a predecessor made.
    inherited: Option<Inherited>,
    /// All but the failures, which are added when it is sent.
    report: NodeReportSpec,
}

impl<'a> Daemon<'a> {
    /// Opens its sockets. It changes the kernel only to restore the saved rules after a reboot.
    pub fn open(settings: &'a Settings, metrics: Metrics) -> anyhow::Result<Self> {
        let now = Timestamp::now().as_second();
        let folders = &settings.folders;
        fs::create_dir_all(&folders.state_dir).context("creating --state-dir")?;
        fs::create_dir_all(&folders.data_dir).context("creating --data-dir")?;
        let mut kernel = Kernel::open(settings.lock_tables).context("opening nftables")?;
        let (missing_kernel_options, can_filter_ports) = (kernel.missing_options(), kernel.can_filter_bridges());
        let monitor = (!kernel.locks()).then(|| kernel.monitor().and_then(watched)).transpose();
        let limits = Limits {
            grace_seconds: settings.dns_grace_seconds,
            per_tenant: settings.dns_max_addresses_per_tenant as usize,
        };
        let keys = Keys { file: settings.gateway_key.clone(), implementation: settings.wireguard };
        let tables_locked = kernel.locks();
        let mut enforcer = Enforcer::with_cache(kernel, DnsCache::load(folders, limits, now));
        let restored = saved::restore(&mut enforcer, &folders.saved());
        let inherited = matches!(restored, Ok(Restored::Done | Restored::NotNeeded))
            .then(|| Inherited::new(Restrictions::load(&folders.saved())));
        match restored {
            Ok(Restored::Done) => tracing::info!("the saved rules are in force"),
            Ok(Restored::Ignored(reason)) => tracing::warn!("{reason}"),
            Ok(Restored::NotNeeded | Restored::NothingSaved) => {}
            Err(error) => tracing::warn!(error = format!("{error:#}"), "restoring the saved rules failed"),
        }
        let tunnels = Tunnels::new(keys).remembering_in(folders.sightings());
        let mut network = Network::open(tunnels).context("opening the routing table")?.remembering_in(folders);
        let has_old_daemons = network.is_as_in_first_release().context("listing links")?;
        let cni_monitor = settings.cni_cache.as_deref().and_then(|folder| {
            let monitor = CacheMonitor::open(folder).and_then(watched);
            monitor
                .inspect_err(|error| tracing::warn!(%error, "the CNI cache cannot be watched, so new pods start late"))
                .ok()
        });
        let surroundings = Surroundings::open(settings, can_filter_ports).context("listing links")?;
        Ok(Self {
            report: NodeReportSpec {
                boot_id: fs::read_to_string("/proc/sys/kernel/random/boot_id")
                    .context("reading the boot's id")?
                    .trim()
                    .into(),
                pod_uid: settings.pod_uid.clone(),
                started_at: Time(Timestamp::from_second(now)?),
                applied_through: 0,
                failures: Vec::new(),
                more_failures: false,
                gaps: BTreeMap::new(),
                wireguard: None,
                retired: false,
                handshakes: Vec::new(),
                tables_locked,
            },
            settings,
            metrics,
            intent: Intent::new(&settings.exempt_namespaces, has_old_daemons),
            surroundings,
            cni_monitor,
            missing_kernel_options,
            has_looked: false,
            findings: Findings::default(),
            has_stood_down: false,
            monitor: monitor.context("watching nftables, which needs the capability NET_ADMIN")?,
            network_monitor: Some(monitor::Monitor::open().and_then(watched).context("watching addresses and routes")?),
            enforcer,
            network,
            handshakes: Handshakes::default(),
            sweeper: Sweeper::open().context("opening connection tracking")?,
            saver: Saver::new(folders.saved()),
            setbacks: Setbacks::default(),
            listener: None,
            denials: None,
            awaited: BTreeMap::new(),
            seen_through: 0,
            released: BTreeSet::new(),
            inherited,
            next_inspection: Instant::now(),
            waiting_since: Instant::now(),
        })
    }

    /// Returns only if one of its own sockets breaks.
    pub async fn run(
        &mut self,
        mut events: impl Stream<Item = Event> + Unpin,
        queries: Queries,
        reports: Sender<Option<Report>>,
        readiness: Readiness,
    ) -> io::Result<()> {
        tracing::info!(tables_locked = self.report.tables_locked, "started");
        loop {
            let now = Instant::now();
            self.round(&queries, now);
            self.save(now);
            if let Some(denials) =
                self.denials.as_mut().map(AsyncFd::get_mut).filter(|it| it.due().is_some_and(|due| due <= now))
            {
                let (kernel, world) = self.enforcer.kernel_and_world();
                denials.count(kernel, world, Some(&self.metrics), now);
            }
            readiness.set(self.enforcer.has_adopted() || self.has_stood_down);
            let report = self.report();
            reports.send_if_modified(|sent| std::mem::replace(sent, report.clone()) != report);

            self.wait(&mut events).await?;
            let waiting = std::iter::from_fn(|| events.next().now_or_never().flatten());
            waiting.take(BATCH).for_each(|event| self.intent.apply(event));
        }
    }

    /// Does one of three things: enforce nothing, enforce the Plans, or wait for them with the inherited rules in force.
    fn round(&mut self, queries: &Queries, now: Instant) {
        let inspecting = self.next_inspection <= now;
        if inspecting {
            self.next_inspection = now + INSPECTION;
        }
        self.look_around(inspecting, now);
        if self.intent.retired {
            self.retire(now);
        } else if let Some(reason) = self.reason_to_lift() {
            self.lift(&reason, now);
        } else if self.intent.is_complete() && self.has_looked {
            self.converge(inspecting, now);
            self.admit_to_inherited_rules();
            if self.surroundings.pods.wants_confirmation() {
                queries.ask(Query::Pods);
            }
            if inspecting && self.intent.has_old_daemons {
                queries.ask(Query::OldDaemons);
            }
        } else if self.waiting_since + SYNC_TIMEOUT <= now {
            self.admit_to_inherited_rules();
        }
    }

    /// The rules stay in force.
    pub fn stop(mut self) {
        if self.enforcer.has_adopted() {
            self.saver.flush(self.enforcer.world());
        }
    }

    fn save(&mut self, now: Instant) {
        if self.enforcer.has_adopted() {
            self.saver.save_if_due(self.enforcer.world(), now);
        } else {
            self.saver.cancel();
        }
    }

    async fn wait(&mut self, events: &mut (impl Stream<Item = Event> + Unpin)) -> io::Result<()> {
        let deadlines = [
            self.setbacks.next_due(),
            self.awaited.values().map(|wait| wait.until).min(),
            self.sweeper.due(),
            self.surroundings.pods.next_refresh().filter(|_| self.has_looked),
            self.findings.due.filter(|_| self.has_looked),
            self.findings.needs_refresh.then(Instant::now),
            self.saver.due(),
            self.intent.next_expiry().map(instant_of),
            self.denials.as_ref().and_then(|denials| denials.get_ref().due()),
        ];
        let deadline = deadlines.into_iter().flatten().fold(self.next_inspection, Instant::min);
        let (world, learning) = (self.enforcer.world(), self.enforcer.learning());
        let mut news = News::default();
        let read_news = |monitor: &mut monitor::Monitor| {
            news = monitor.news()?;
            Ok(news != News::default())
        };
        tokio::select! {
            read = when_readable(&mut self.network_monitor, read_news) => {
                read?;
                self.intent.moved |= news.links || news.own_addresses;
                self.surroundings.addresses_in_doubt |= news.own_addresses;
                self.network.addresses_in_doubt |= news.addition || news.loss;
                if news.loss {
                    self.next_inspection = self.next_inspection.min(Instant::now() + REPAIR_DELAY);
                }
            }
            read = when_readable(&mut self.cni_monitor, CacheMonitor::has_news) => {
                read?;
                self.intent.moved = true;
            }
            Some(event) = events.next() => self.intent.apply(event),
            () = tokio::time::sleep_until(deadline.into()) => {}
            () = learning.has_news.notified() => {}
            read = when_readable(&mut self.denials, |denials| denials.log(world, learning, Instant::now())) => read?,
            read = when_readable(&mut self.monitor, Monitor::saw_tampering) => {
                read?;
                tracing::warn!("another process changed Postern's tables; repairing them");
                self.metrics.repairs.inc();
                self.enforcer.distrust();
                self.intent.stale.insert(Subject::Cluster);
            }
        }
        Ok(())
    }

    fn report(&self) -> Option<Report> {
        let (failures, first_left_out) =
            self.setbacks.listed(&self.findings.unfiltered, |plan| self.intent.plans.version(plan));
        let spec = NodeReportSpec {
            applied_through: first_left_out.map_or(i64::MAX, |version| version - 1).min(self.report.applied_through),
            failures,
            more_failures: first_left_out.is_some(),
            ..self.report.clone()
        };
        self.intent
            .node()
            .filter(|_| self.intent.is_registered() && (self.intent.is_complete() || self.has_stood_down))
            .map(|node| Report { node_uid: node.uid.clone(), spec })
    }
}

/// When the wall clock will show `time`, if nobody sets it meanwhile.
fn instant_of(time: Timestamp) -> Instant {
    // The next inspection comes long before that, and the sum cannot overflow.
    let wait = Timestamp::now().duration_until(time).min(SignedDuration::from_hours(1));
    Instant::now() + Duration::try_from(wait).unwrap_or_default()
}

#[expect(deprecated, reason = "its successor is unsafe, and asks only what holds here: `T` owns its socket for life")]
fn watched<T: AsRawFd>(socket: T) -> io::Result<AsyncFd<T>> {
    AsyncFd::with_interest(socket, Interest::READABLE)
}

/// Calls `read` whenever the socket is readable, until it finds something. Without a socket that is never.
async fn when_readable<T: AsRawFd>(
    socket: &mut Option<AsyncFd<T>>,
    mut read: impl FnMut(&mut T) -> io::Result<bool>,
) -> io::Result<()> {
    let Some(socket) = socket else { return pending().await };
    loop {
        let mut ready = socket.readable_mut().await?;
        if read(ready.get_inner_mut())? {
            return Ok(());
        }
        ready.clear_ready();
    }
}
