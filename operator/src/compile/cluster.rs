//! The Plan `cluster`.

use postern_crds::internal::ClusterContent;
use postern_policy::Cluster;

use super::Compiled;
use crate::inputs::Caches;
use crate::publish::Draft;
use crate::settings::Settings;

pub fn facts(caches: &Caches, settings: &Settings) -> Cluster {
    let resolvers = match caches.services.get(&settings.dns_service) {
        Some(cluster_ips) if settings.resolvers.is_empty() => cluster_ips.as_ref(),
        _ => &settings.resolvers,
    };
    let always_exempt = ["kube-system".to_owned(), settings.namespace.clone()];
    Cluster {
        service_ranges: caches.service_ranges.iter().flat_map(|(_, ranges)| ranges.iter().copied()).collect(),
        resolvers: resolvers.iter().copied().collect(),
        exempt_namespaces: settings.exempt_namespaces.iter().cloned().chain(always_exempt).collect(),
        private: None,
    }
}

pub fn compile(cluster: &Cluster) -> Compiled {
    Compiled { plan: Some(Draft::new(&ClusterContent { cluster: cluster.clone() })), sources: Vec::new() }
}
