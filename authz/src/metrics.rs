//! The decision service's metrics.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

/// Every value is a constant of the program, so no client can add a series.
type Labels<const N: usize> = [(&'static str, &'static str); N];

#[derive(Clone, Debug, Default)]
pub struct Metrics {
    decisions: Family<Labels<2>, Counter>,
    objects: Family<Labels<1>, Gauge>,
    stale: Family<Labels<1>, Gauge>,
    dropped: Family<Labels<1>, Counter>,
    pub(crate) connections: Gauge,
    /// One series of `decisions`, at hand because nearly every request counts in it.
    pub(crate) allowed_requests: Counter,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let mut all = Self::default();
        all.allowed_requests = all.decisions.get_or_create_owned(&[("endpoint", "federation"), ("outcome", "allowed")]);
        let registry = registry.sub_registry_with_prefix("authz");
        registry.register("decisions", "Answers, by endpoint and by outcome or error code", all.decisions.clone());
        registry.register("objects", "Objects in the cache", all.objects.clone());
        registry.register("reload_failed", "Whether a file on disk was refused", all.stale.clone());
        registry.register("dropped_connections", "Connections that broke a limit or the protocol", all.dropped.clone());
        registry.register("connections", "Open connections", all.connections.clone());
        all
    }

    pub(crate) fn count_decision(&self, endpoint: &'static str, outcome: &'static str) {
        self.decisions.get_or_create(&[("endpoint", endpoint), ("outcome", outcome)]).inc();
    }

    pub(crate) fn count_objects(&self, kind: &'static str, change: i64) {
        self.objects.get_or_create(&[("kind", kind)]).inc_by(change);
    }

    pub(crate) fn set_stale(&self, file: &'static str, stale: bool) {
        self.stale.get_or_create(&[("file", file)]).set(stale.into());
    }

    pub(crate) fn count_dropped(&self, cause: &'static str) {
        self.dropped.get_or_create(&[("cause", cause)]).inc();
    }
}
