//! The daemon's loop: wait for a change, then observe, apply and report.

pub mod cleanup;
mod enforce;
mod monitors;
mod node_state;
mod paths;
mod readers;
mod roster_waits;
mod runtime;
mod stand_down;
mod updates;

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::Context;
use futures::{FutureExt, Stream, StreamExt};
use jiff::{SignedDuration, Timestamp};
use postern_crds::internal::Subject;
use postern_crds::v1alpha1::NodeReportSpec;
use postern_runtime::Readiness;
use tokio::sync::watch::Sender;

use self::monitors::{HostEvent, Monitors};
use self::readers::PacketReaders;
use self::roster_waits::RosterWaits;
use crate::desired::{DesiredState, Event, Queries, Query};
use crate::flows::Tally;
use crate::host::HostState;
use crate::metrics::Metrics;
use crate::network::{Network, TunnelKeys, Tunnels};
use crate::nri::Runtime;
use crate::report::{Report, Reporter, RetryQueue};
use crate::rules::Firewall;
use crate::rules::nft::Nftables;
use crate::settings::Settings;
use crate::transit::Paths;

/// How many waiting events go into one transaction.
const MAX_BATCH: usize = 2000;
/// Caches sync within this time unless something is missing, so a usual start does not touch the inherited rules.
const SYNC_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs the stages in order. Each stage owns its state, and only this type knows them all.
pub struct Daemon<'a> {
    settings: &'a Settings,
    metrics: Metrics,
    started: Instant,
    /// Whether the last round was to enforce nothing.
    has_stood_down: bool,

    // What is known.
    desired: DesiredState,
    host: HostState,
    monitors: Monitors,
    paths: Paths,
    /// `None` unless the daemon may enter pods.
    runtime: Option<Runtime>,

    // What is in force.
    firewall: Firewall,
    readers: PacketReaders,
    network: Network,

    // What is not, and what the operator is told.
    roster_waits: RosterWaits,
    retries: RetryQueue,
    reporter: Reporter,
}

impl<'a> Daemon<'a> {
    /// Opens its sockets. It changes the kernel only to restore the saved rules after a reboot.
    pub fn open(settings: &'a Settings, metrics: Metrics, tally: Arc<Tally>) -> anyhow::Result<Self> {
        let folders = &settings.folders;
        fs::create_dir_all(&folders.state_dir).context("creating --state-dir")?;
        fs::create_dir_all(&folders.data_dir).context("creating --data-dir")?;
        let mut kernel = Nftables::open(settings.lock_tables).context("opening nftables")?;
        let host = HostState::open(settings, &mut kernel);
        let tables_locked = kernel.locks();
        // After a reboot the saved rules must come back even if links cannot be listed or watched.
        let monitors = Monitors::open(&kernel, settings);
        let firewall = Firewall::open(kernel, settings, metrics.clone())?;

        let keys = TunnelKeys { file: settings.gateway_key.clone(), implementation: settings.wireguard };
        let paths = Paths::open(settings).context("opening the routing table")?;
        let mut tunnels = Tunnels::new(keys).remembering_in(folders.last_endpoints());
        tunnels.transit.set_key(paths.key().clone());
        let mut network = Network::open(tunnels).context("opening the routing table")?.remembering_in(folders);
        let has_old_daemons = network.is_as_in_first_release().context("listing links")?;
        let desired = DesiredState::new(&settings.exempt_namespaces, has_old_daemons);
        let connect = |_| Runtime::connect(settings.nri_socket.clone(), desired.always_exempt().clone());
        Ok(Self {
            runtime: folders.pod_namespaces.as_ref().map(connect),
            settings,
            has_stood_down: false,
            desired,
            host: host.context("listing links")?,
            monitors: monitors?,
            paths,
            firewall,
            readers: PacketReaders::new(settings.netfilter_channel, metrics.clone(), tally),
            network,
            roster_waits: RosterWaits::default(),
            retries: RetryQueue::default(),
            reporter: Reporter::new(&settings.pod_uid, tables_locked)?,
            metrics,
            started: Instant::now(),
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
        tracing::info!(tables_locked = self.reporter.tables_locked(), "started");
        loop {
            let now = Instant::now();
            self.round(&queries, now);
            self.tell_runtime(now);
            self.firewall.save_if_due(now);
            self.readers.count_denials_if_due(&mut self.firewall, now);
            readiness.set(self.firewall.has_adopted() || self.has_stood_down);
            let report = self.report();
            reports.send_if_modified(|sent| std::mem::replace(sent, report.clone()) != report);

            self.wait(&mut events).await?;
            for event in std::iter::from_fn(|| events.next().now_or_never().flatten()).take(MAX_BATCH) {
                self.desired.apply(event);
            }
        }
    }

    /// The rules stay in force.
    pub fn stop(self) {
        self.firewall.close();
    }

    /// Looks at the host, and then does one of three things: enforce nothing, enforce the Plans, or wait for them with the
    /// inherited rules in force.
    fn round(&mut self, queries: &Queries, now: Instant) {
        let is_inspection = self.host.begin_inspection_if_due(now);
        self.refresh_host_state(is_inspection, now);
        // Adopting the kernel takes every policy at once, so it waits for the namespaces that one of them selects from.
        let lacks_namespaces = self.desired.selects_namespaces() && !self.desired.knows_namespaces();
        if lacks_namespaces {
            queries.watch_namespaces();
        }
        let lacks_services = self.host.pods().needs_services() && !self.desired.knows_services();
        if lacks_services {
            queries.watch_services();
        }
        let awaits_lists = lacks_namespaces || (lacks_services && self.host.pods().is_bypassed());
        let can_enforce = self.desired.is_complete() && (self.firewall.has_adopted() || !awaits_lists);
        if self.desired.retired {
            self.retire(now);
        } else if let Some(reason) = self.reason_not_to_enforce() {
            self.stop_enforcing(&reason, now);
        } else if can_enforce && self.host.is_known() {
            self.enforce(is_inspection, now);
            self.firewall.admit_to_inherited_rules(self.host.pods().addresses(), &self.desired);
            if self.host.pods().wants_confirmation() {
                queries.ask(Query::Pods);
            }
            if is_inspection && self.desired.has_old_daemons() {
                queries.ask(Query::OldDaemons);
            }
        } else if self.started + SYNC_TIMEOUT <= now {
            self.firewall.admit_to_inherited_rules(self.host.pods().addresses(), &self.desired);
        }
    }

    fn refresh_host_state(&mut self, is_inspection: bool, now: Instant) {
        if self.desired.take_pods_changed() {
            self.host.request_refresh();
        }
        let Some(moves) = self.host.refresh_if_due(&self.desired, self.settings, is_inspection, now) else { return };
        self.desired.note_local_addresses(&moves.addresses);
        for tenant in moves.tenants {
            self.desired.mark_stale(Subject::Tenant(tenant));
        }
        self.firewall.release(moves.released);
    }

    /// Returns when there is a reason for another round.
    async fn wait(&mut self, events: &mut (impl Stream<Item = Event> + Unpin)) -> io::Result<()> {
        let deadlines = [
            self.retries.next_due(),
            self.roster_waits.next_due(),
            self.firewall.next_due(),
            self.readers.next_due(),
            self.desired.next_expiry().map(instant_of),
        ];
        let deadline = deadlines.into_iter().flatten().fold(self.host.next_due(), Instant::min);
        tokio::select! {
            event = self.monitors.next() => self.host_changed(event?),
            Some(event) = events.next() => self.desired.apply(event),
            () = self.paths.changed() => {}
            Some(told) = runtime::news_of(self.runtime.as_mut()) => self.host.runtime_changed(told),
            () = tokio::time::sleep_until(deadline.into()) => {}
            () = self.firewall.learning().has_news.notified() => {}
            logged = self.readers.log_denials(&self.firewall) => logged?,
        }
        Ok(())
    }

    fn host_changed(&mut self, event: HostEvent) {
        match event {
            HostEvent::Network(changes) => {
                self.host.network_changed(&changes);
                if changes.addition || changes.loss {
                    self.network.recheck_addresses();
                }
            }
            HostEvent::CniCache => self.host.request_refresh(),
            HostEvent::Tampering => {
                tracing::warn!("another process changed Postern's tables; repairing them");
                self.metrics.repairs.inc();
                self.firewall.force_resync();
                self.desired.mark_stale(Subject::Cluster);
            }
        }
    }

    /// `None` while the Node does not exist, or the daemon has nothing to say yet.
    fn report(&self) -> Option<Report> {
        let node = self.desired.node()?;
        let has_something_to_say = self.desired.is_complete() || self.has_stood_down;
        if !self.desired.is_registered() || !has_something_to_say {
            return None;
        }
        let findings = self.host.findings();
        let mut spec =
            self.reporter.build(&self.retries, &findings.unfiltered, |plan| self.desired.plans.version(plan));
        spec.gaps.extend(findings.gaps.iter().map(|(&feature, gap)| (feature, gap.to_string())));
        Some(Report { node_uid: node.uid.clone(), spec: NodeReportSpec::new(spec, self.transit_report()) })
    }
}

/// When the wall clock will show `time`, if nobody sets it meanwhile.
fn instant_of(time: Timestamp) -> Instant {
    // The next inspection comes long before that, and the sum cannot overflow.
    let wait = Timestamp::now().duration_until(time).min(SignedDuration::from_hours(1));
    Instant::now() + Duration::try_from(wait).unwrap_or_default()
}
