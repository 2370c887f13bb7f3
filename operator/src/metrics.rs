//! The operator's metrics.

use postern_compiler::ObjectHeader;
use postern_crds::status::Reason;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Labels = [(&'static str, String); 2];

#[derive(Clone, Debug, Default)]
pub struct Metrics {
    pub leader: Gauge,
    objects: Family<Labels, Gauge>,
    writes: Family<Labels, Counter>,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self::default();
        registry.register("operator_leader", "Whether this replica is the leader", metrics.leader.clone());
        registry.register("objects", "Users' objects, by the reason of their Ready condition", metrics.objects.clone());
        registry.register("operator_writes", "Writes to the API server, apart from the lease", metrics.writes.clone());
        metrics
    }

    pub fn count_objects(&self, object: &ObjectHeader, change: i64) {
        let reason = object.status.reason().map_or("Unknown", Reason::name);
        self.objects
            .get_or_create(&[("kind", object.id.kind.resource().kind), ("reason", reason.to_owned())])
            .inc_by(change);
    }

    pub fn count_write<T, E>(&self, kind: &str, result: &Result<T, E>) {
        let result = if result.is_ok() { "ok" } else { "error" };
        self.writes.get_or_create(&[("kind", kind.to_owned()), ("result", result.to_owned())]).inc();
    }

    pub fn set_leader(&self, leads: bool) {
        self.leader.set(leads.into());
        self.objects.clear();
    }
}
