//! What the daemon finds on its own node: pods, links, addresses and resolvers.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Instant;
use std::{fs, io};

use postern_policy::{HostName, NameScope};
use postern_runtime::{nameservers, search_domains};

use crate::intent::Intent;
use crate::pods::{LocalPods, Moves};
use crate::settings::Settings;

pub struct Surroundings {
    pub pods: LocalPods,
    pub own_addresses: BTreeSet<IpAddr>,
    /// Whether `own_addresses` must be listed again.
    pub addresses_in_doubt: bool,
    node_resolvers: Vec<IpAddr>,
    node_domains: Vec<HostName>,
    /// They stay when their pods have gone, so that a node without pods does not change its rules.
    kubelet_resolvers: BTreeSet<IpAddr>,
    /// The search domains outside the cluster's, which stay likewise.
    kubelet_domains: BTreeSet<HostName>,
}

impl Surroundings {
    pub fn open(settings: &Settings, can_filter_ports: bool) -> io::Result<Self> {
        Ok(Self {
            pods: LocalPods::open(settings, can_filter_ports)?,
            own_addresses: BTreeSet::new(),
            addresses_in_doubt: true,
            node_resolvers: Vec::new(),
            node_domains: Vec::new(),
            kubelet_resolvers: BTreeSet::new(),
            kubelet_domains: BTreeSet::new(),
        })
    }

    pub fn resolvers(&self) -> impl Iterator<Item = IpAddr> {
        self.node_resolvers.iter().chain(&self.kubelet_resolvers).copied()
    }

    pub fn name_scope(&self, intent: &Intent) -> NameScope {
        let addresses = intent.cluster_addresses.as_ref();
        let lists = (intent.cluster.iter().map(|cluster| &cluster.service_ranges))
            .chain(intent.node().map(|node| &node.pod_ranges))
            .chain(addresses.map(|it| &it.pod_ranges));
        NameScope {
            cluster_domain: addresses.and_then(|it| it.domain.clone()),
            search_domains: self.node_domains.iter().chain(&self.kubelet_domains).cloned().collect(),
            internal_ranges: lists.flat_map(|list| list.iter()).collect(),
        }
    }

    pub fn look(&mut self, intent: &Intent, settings: &Settings, thorough: bool, now: Instant) -> io::Result<Moves> {
        let moves = self.pods.refresh(intent, thorough, now)?;
        if self.addresses_in_doubt {
            match self.pods.own_addresses() {
                Ok(addresses) => (self.own_addresses, self.addresses_in_doubt) = (addresses, false),
                // The pods' moves must not be lost, and the next look tries again.
                Err(error) => tracing::warn!(%error, "listing the node's addresses failed"),
            }
        }
        let (resolvers, domains) = self.pods.kubelet_dns(intent);
        // The kubelet's search path begins with `NAMESPACE.svc.DOMAIN`, `svc.DOMAIN` and `DOMAIN`.
        let cluster_domains = BTreeSet::from_iter(domains.iter().filter_map(|it| it.as_str().strip_prefix("svc.")));
        let is_the_clusters =
            |it: &HostName| cluster_domains.iter().any(|own| it.as_str() == *own || it.within(own).is_some());
        self.kubelet_domains.extend(domains.iter().filter(|domain| !is_the_clusters(domain)).cloned());
        if let Some(file) = &settings.resolv_conf {
            if let Ok(bytes) = fs::read(file) {
                let text = String::from_utf8_lossy(&bytes);
                self.node_resolvers = nameservers(&text).collect();
                self.node_domains = search_domains(&text).filter_map(|domain| domain.parse().ok()).collect();
            }
            self.kubelet_resolvers.extend(resolvers);
        }
        Ok(moves)
    }
}
