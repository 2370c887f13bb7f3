//! What the daemon tells of its paths to other nodes.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;

use postern_crds::v1alpha1::report::{MAX_ENDPOINTS, MAX_PATHS, SeenEndpoint, TransitReport};
use postern_policy::PublicKey;
use postern_policy::private::Role;

use super::Daemon;

impl Daemon<'_> {
    /// `None` on a node that enforces nothing, or that takes no part in probes.
    pub(super) fn transit_report(&self) -> Option<TransitReport> {
        if self.has_stood_down || self.host.pods().is_bypassed() || self.paths.transit().is_unprobed {
            return None;
        }
        let (applied, tunnels) = (self.firewall.applied(), &self.network.tunnels);
        let with_listeners = LazyCell::new(|| {
            let tenancies = applied.tenants.values().filter_map(|tenant| tenant.tenancy.as_ref());
            BTreeSet::from_iter(tenancies.flat_map(|tenancy| &tenancy.listeners).map(|listener| listener.index))
        });
        let mut report = TransitReport::default();
        report.public_key = self.paths.public_key().to_string();
        report.unanswered = self.paths.unanswered(tunnels.transit.error(), |index| with_listeners.contains(&index));
        self.metrics.unanswered_paths.set(report.unanswered.len() as i64);
        report.more_unanswered = report.unanswered.len() > MAX_PATHS;
        report.unanswered.truncate(MAX_PATHS);

        // A lone gateway has nobody to hand over to, and keeps its clients' addresses to itself.
        let mut roles = applied.node.transit.neighbours.values().filter_map(|it| Role::of_index(it.index?));
        if applied.node.is_gateway() && roles.any(|role| role == Role::Gateway) {
            report.peer_endpoints = listed(tunnels.peer_endpoints());
            report.bridge_endpoints = listed(tunnels.bridge_endpoints());
        }
        Some(report)
    }
}

fn listed(endpoints: impl Iterator<Item = (PublicKey, SocketAddr)>) -> Vec<SeenEndpoint> {
    let first = endpoints.take(MAX_ENDPOINTS);
    first.map(|(key, endpoint)| SeenEndpoint { public_key: key.to_string(), endpoint: endpoint.to_string() }).collect()
}
