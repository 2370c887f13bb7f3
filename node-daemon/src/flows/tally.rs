//! What has been recorded and not yet reported, and when it is due.
//!
//! A flow that this node has not reported lately is news, and is due within a second. Counts alone are due later each
//! time, up to a minute. A tenant has only so much news in an hour, so a scan costs a few writes and then one a minute.

use std::collections::{BTreeMap, HashSet};
use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use postern_crds::internal::{NodeFlows, PodRefusal, TenantFlows};
use postern_crds::v1alpha1::flows::{Flow, FlowId, FlowVerdict, MAX_LABELS, MAX_WORKLOADS};
use postern_policy::rules::Labels;
use tokio::sync::Notify;

use super::describe::Described;

const NEWS_DELAY: Duration = Duration::from_millis(500);
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// How many flows count as news in that time. Bare addresses can take half of them.
const MAX_NEWS: usize = 1024;
const NEWS_PERIOD: Duration = Duration::from_secs(60 * 60);
/// For each tenant, in one report.
const MAX_REFUSALS: usize = 32;
const MAX_REFUSALS_PER_POD: usize = 8;
/// For all tenants together. Past it each still has room for a few.
const MAX_FLOWS_IN_ALL: usize = 8192;
const ASSURED_FLOWS: usize = 16;
/// A report takes no further tenant once it is this long.
const MAX_REPORT_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub struct Tally {
    state: Mutex<State>,
    /// Tells that something is due sooner than it was.
    pub(super) changed: Notify,
}

#[derive(Default)]
struct State {
    tenants: BTreeMap<String, TenantTally>,
    flows: usize,
}

struct TenantTally {
    flows: BTreeMap<FlowId, Flow>,
    /// All but the flows.
    unsent: TenantFlows,
    /// Hashes of what was news in this period.
    known: HashSet<u64>,
    period_began: Instant,
    pause: Duration,
    due: Option<Instant>,
}

impl Tally {
    /// For each tenant, in one report. Bare addresses can take half of them.
    pub const MAX_FLOWS: usize = 512;

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds `count` connections.
    pub(super) fn add(&self, tenant: &str, described: Described, count: i64) {
        self.state().add(tenant, described, count, Instant::now());
        self.changed.notify_one();
    }

    pub(super) fn note_dropped(&self, tenant: &str, connections: i64) {
        let now = Instant::now();
        self.state().tenant(tenant, now).note_dropped(connections, now);
        self.changed.notify_one();
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.state().tenants.values().filter_map(|tenant| tenant.due).min()
    }

    /// Takes out what is due, and what soon would be.
    pub fn take_due(&self, now: Instant) -> NodeFlows {
        self.state().take_due(now)
    }
}

impl State {
    fn tenant(&mut self, name: &str, now: Instant) -> &mut TenantTally {
        let tenant = self.tenants.entry(name.to_owned()).or_insert_with(|| TenantTally {
            flows: BTreeMap::new(),
            unsent: TenantFlows::default(),
            known: HashSet::new(),
            period_began: now,
            pause: FIRST_PAUSE,
            due: None,
        });
        if tenant.period_began + NEWS_PERIOD <= now {
            (tenant.known, tenant.period_began) = (HashSet::new(), now);
        }
        tenant
    }

    fn add(&mut self, name: &str, Described { flows, pod }: Described, count: i64, now: Instant) {
        let room = if self.flows < MAX_FLOWS_IN_ALL { Tally::MAX_FLOWS } else { ASSURED_FLOWS };
        let tenant = self.tenant(name, now);
        let before = tenant.flows.len();
        for mut flow in flows {
            flow.count = count;
            let (id, shares) = (flow.id(), if flow.host.is_some() { 1 } else { 2 });
            if !tenant.flows.contains_key(&id) && tenant.flows.len() >= room / shares {
                tenant.note_dropped(count, now);
                continue;
            }
            let mut refused_pod = None;
            if let Some((name, metadata)) = &pod {
                tenant.note_labels(&flow.workload, &metadata.labels);
                if flow.verdict == FlowVerdict::Denied {
                    tenant.note_refusal(name, &metadata.uid, &flow);
                    refused_pod = Some(&metadata.uid);
                }
            }
            let hash = tenant.known.hasher().hash_one((&id, refused_pod));
            let is_news = tenant.known.len() < MAX_NEWS / shares && tenant.known.insert(hash);
            tenant.unsent.has_news |= is_news;
            tenant.be_due(now + if is_news { NEWS_DELAY } else { tenant.pause });
            match tenant.flows.get_mut(&id) {
                Some(known) => known.absorb(flow),
                None => drop(tenant.flows.insert(id, flow)),
            }
        }
        self.flows += tenant.flows.len() - before;
    }

    fn take_due(&mut self, now: Instant) -> NodeFlows {
        self.tenants.retain(|_, tenant| tenant.due.is_some() || now < tenant.period_began + NEWS_PERIOD);
        let is_near = |tenant: &TenantTally| tenant.due.is_some_and(|due| due <= now + tenant.pause / 2);
        let mut due = Vec::from_iter(self.tenants.iter_mut().filter(|(_, tenant)| is_near(tenant)));
        due.sort_by_key(|(_, tenant)| tenant.due);
        let (mut report, mut bytes) = (NodeFlows::new(), 0);
        for (name, tenant) in due {
            if bytes >= MAX_REPORT_BYTES {
                break;
            }
            let mut flows = std::mem::take(&mut tenant.unsent);
            flows.log.flows = std::mem::take(&mut tenant.flows).into_values().collect();
            tenant.pause = if flows.has_news { FIRST_PAUSE } else { MAX_PAUSE.min(tenant.pause * 2) };
            tenant.due = None;
            self.flows -= flows.log.flows.len();
            bytes += serde_json::to_vec(&flows).map_or(0, |text| text.len());
            report.insert(name.clone(), flows);
        }
        report
    }
}

impl TenantTally {
    fn be_due(&mut self, at_the_latest: Instant) {
        self.due = Some(self.due.map_or(at_the_latest, |due| due.min(at_the_latest)));
    }

    fn note_dropped(&mut self, connections: i64, now: Instant) {
        self.unsent.log.note_dropped(connections, Timestamp::now());
        self.be_due(now + self.pause);
    }

    /// Of many labels, those that name an application are kept first.
    fn note_labels(&mut self, workload: &str, labels: &Labels) {
        let workloads = &self.unsent.log.workloads;
        if workloads.len() < MAX_WORKLOADS || workloads.contains_key(workload) {
            let mut all = Vec::from_iter(labels.iter());
            all.sort_by_key(|(key, _)| !key.contains("app"));
            let kept = all.into_iter().take(MAX_LABELS).map(|(key, value)| (key.to_owned(), value.to_owned()));
            self.unsent.log.note_labels(workload.to_owned(), kept.collect());
        }
    }

    fn note_refusal(&mut self, pod: &str, uid: &str, flow: &Flow) {
        let refusals = &mut self.unsent.refusals;
        let own = Vec::from_iter(refusals.iter().filter(|it| it.pod_uid == uid).map(|it| it.flow.id()));
        if refusals.len() < MAX_REFUSALS && own.len() < MAX_REFUSALS_PER_POD && !own.contains(&flow.id()) {
            refusals.push(PodRefusal { pod: pod.to_owned(), pod_uid: uid.to_owned(), flow: flow.clone() });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn to(address: u32, host: Option<&str>) -> Described {
        let address = std::net::Ipv4Addr::from_bits(address).to_string();
        let mut flow = Flow::new("Pod/a".into(), address, "TCP".into(), FlowVerdict::WouldDeny, Timestamp::now());
        flow.host = host.map(Into::into);
        Described { flows: vec![flow], pod: None }
    }

    #[test]
    fn a_scan_costs_a_few_reports_and_then_one_a_minute_and_hides_no_name() {
        let (mut state, start, mut reports) = (State::default(), Instant::now(), Vec::new());
        for second in 0..600 {
            let now = start + Duration::from_secs(second.into());
            (0..100).for_each(|step| state.add("acme", to(second * 100 + step, None), 1, now));
            if second == 300 {
                state.add("acme", to(0, Some("api.example")), 1, now);
            }
            if state.tenants["acme"].due.is_some_and(|due| due <= now) {
                reports.extend(state.take_due(now).into_values().map(|flows| (second, flows.log)));
            }
        }
        assert!((10..=25).contains(&reports.len()), "{}", reports.len());
        let (second, _) = reports.iter().find(|(_, log)| log.flows.iter().any(|flow| flow.host.is_some())).unwrap();
        assert_eq!(*second, 301);
        assert!(reports.iter().all(|(_, log)| log.flows.len() <= Tally::MAX_FLOWS));
        assert!(reports.last().unwrap().1.dropped > 0);
    }

    #[test]
    fn nothing_is_due_once_all_is_reported() {
        let (tally, later) = (Tally::default(), Instant::now() + MAX_PAUSE);
        tally.add("acme", to(1, None), 2);
        tally.add("acme", to(1, None), 3);
        assert_eq!(tally.take_due(later)["acme"].log.flows[0].count, 5);
        assert_eq!((tally.next_due(), tally.take_due(later)), (None, NodeFlows::new()));
    }
}
