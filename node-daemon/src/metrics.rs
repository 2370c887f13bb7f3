//! The daemon's metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

#[derive(Clone, Debug)]
pub struct Metrics {
    pub apply_seconds: Histogram,
    pub apply_failures: Counter,
    pub failing_plans: Gauge,
    pub repairs: Counter,
    pub resyncs: Counter,
    pub transit_peers: Gauge,
    pub transit_peer_changes: Counter,
    pub unanswered_paths: Gauge,
    pub sweeps: Counter,
    pub cut_connections: Counter,
    pub learnt_addresses: Gauge,
    pub learnt_evictions: Counter,
    denials: Family<[(&'static str, String); 3], Counter>,
    seconds_over_share: Family<[(&'static str, String); 1], Counter>,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        fn add<M: prometheus_client::registry::Metric + Clone>(
            registry: &mut Registry,
            name: &str,
            help: &str,
            metric: M,
        ) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        let r = registry;
        let buckets = Histogram::new(exponential_buckets(0.0005, 4.0, 8));
        Self {
            apply_seconds: add(r, "node_apply_duration_seconds", "Time to put a change in force", buckets),
            apply_failures: add(r, "node_apply_failures", "Attempts of which some part failed", Counter::default()),
            failing_plans: add(r, "node_failing_plans", "Plans that are not in force", Gauge::default()),
            repairs: add(r, "node_repairs", "Times that another process changed an unlocked table", Counter::default()),
            resyncs: add(r, "node_resyncs", "Times that all rules were built anew", Counter::default()),
            transit_peers: add(
                r,
                "node_transit_peers",
                "Nodes that the tunnel between nodes leads to",
                Gauge::default(),
            ),
            transit_peer_changes: add(
                r,
                "node_transit_peer_changes",
                "Peers of that tunnel that were added, changed or removed",
                Counter::default(),
            ),
            unanswered_paths: add(
                r,
                "node_unanswered_paths",
                "Paths to Ready nodes that do not answer",
                Gauge::default(),
            ),
            sweeps: add(r, "node_sweeps", "Times that open connections were judged again", Counter::default()),
            cut_connections: add(
                r,
                "cut_connections",
                "Open connections that a change has stopped",
                Counter::default(),
            ),
            learnt_addresses: add(
                r,
                "learnt_addresses",
                "Pairs of name and address that are current",
                Gauge::default(),
            ),
            learnt_evictions: add(
                r,
                "learnt_evictions",
                "Pairs given up early, at a tenant's limit",
                Counter::default(),
            ),
            denials: add(
                r,
                "denials",
                "Denied attempts to connect; policy is empty for the allowlist",
                Family::default(),
            ),
            seconds_over_share: add(
                r,
                "dns_over_share_seconds",
                "Seconds in which a tenant got more DNS answers than the node learns from",
                Family::default(),
            ),
        }
    }

    pub fn count_second_over_share(&self, tenant: &str) {
        self.seconds_over_share.get_or_create(&[("tenant", tenant.to_owned())]).inc();
    }

    pub fn count_denials(&self, tenant: &str, policy: &str, mode: &str, count: u64) {
        let labels = [("tenant", tenant.to_owned()), ("policy", policy.to_owned()), ("mode", mode.to_owned())];
        self.denials.get_or_create(&labels).inc_by(count);
    }
}
