//! What the daemon finds on its own node: pods, links, addresses and resolvers.

pub mod pods;

use std::collections::BTreeSet;
use std::mem::take;
use std::net::IpAddr;
use std::time::{Duration, Instant};
use std::{fs, io};

use postern_policy::{HostName, NameScope};
use postern_runtime::{nameservers, search_domains};

use self::pods::{Findings, LocalPods, Moves};
use crate::desired::DesiredState;
use crate::network::monitor::NetworkChanges;
use crate::network::sockets;
use crate::nri::RuntimeState;
use crate::rules::Firewall;
use crate::rules::applied::Translation;
use crate::rules::nft::Nftables;
use crate::settings::Settings;

/// An inspection looks at everything again, since sysctls, files and WireGuard devices send no news of their changes.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(5);
/// A device that goes takes many addresses and routes with it, and one inspection should see them all.
const REPAIR_DELAY: Duration = Duration::from_millis(100);

/// The node as it was at the last refresh. A refresh comes when something is known to have changed, and with each
/// inspection.
pub struct HostState {
    missing_kernel_options: Vec<&'static str>,
    /// Whether the last refresh succeeded. Without it every pod would seem to be gone.
    is_known: bool,
    needs_refresh: bool,
    next_inspection: Instant,

    pods: LocalPods,
    /// For the node's users.
    translation: Translation,
    has_tried_translation: bool,
    findings: Findings,
    own_addresses: BTreeSet<IpAddr>,
    own_addresses_changed: bool,

    node_resolvers: Vec<IpAddr>,
    node_domains: Vec<HostName>,
    /// They stay when their pods have gone, so that a node without pods does not change its rules.
    kubelet_resolvers: BTreeSet<IpAddr>,
    /// The search domains outside the cluster's, which stay likewise.
    kubelet_domains: BTreeSet<HostName>,
}

impl HostState {
    pub fn open(settings: &Settings, kernel: &mut Nftables) -> io::Result<Self> {
        Ok(Self {
            missing_kernel_options: kernel.missing_options(),
            is_known: false,
            needs_refresh: false,
            next_inspection: Instant::now(),
            pods: LocalPods::open(settings, kernel)?,
            translation: Translation::Visible,
            has_tried_translation: false,
            findings: Findings::default(),
            own_addresses: BTreeSet::new(),
            own_addresses_changed: true,
            node_resolvers: Vec::new(),
            node_domains: Vec::new(),
            kubelet_resolvers: BTreeSet::new(),
            kubelet_domains: BTreeSet::new(),
        })
    }

    /// The options that the rules need and that this kernel lacks.
    pub fn missing_kernel_options(&self) -> &[&'static str] {
        &self.missing_kernel_options
    }

    pub fn is_known(&self) -> bool {
        self.is_known
    }

    pub fn pods(&self) -> &LocalPods {
        &self.pods
    }

    pub fn translation(&self) -> Translation {
        self.translation
    }

    pub fn runtime_changed(&mut self, told: RuntimeState) {
        if let Some(namespaces) = &mut self.pods.namespaces {
            namespaces.tell(told);
        }
        self.needs_refresh = true;
    }

    pub fn own_addresses(&self) -> &BTreeSet<IpAddr> {
        &self.own_addresses
    }

    /// From the last [`Self::examine_pods`].
    pub fn findings(&self) -> &Findings {
        &self.findings
    }

    pub fn resolvers(&self) -> impl Iterator<Item = IpAddr> {
        self.node_resolvers.iter().chain(&self.kubelet_resolvers).copied()
    }

    pub fn name_scope(&self, desired: &DesiredState) -> NameScope {
        let addresses = desired.cluster_addresses.as_ref();
        let lists = (desired.cluster.iter().map(|cluster| &cluster.service_ranges))
            .chain(desired.node().map(|node| &node.pod_ranges))
            .chain(addresses.map(|it| &it.pod_ranges));
        NameScope {
            cluster_domain: addresses.and_then(|it| it.domain.clone()),
            search_domains: self.node_domains.iter().chain(&self.kubelet_domains).cloned().collect(),
            internal_ranges: lists.flat_map(|list| list.iter()).collect(),
        }
    }

    pub fn request_refresh(&mut self) {
        self.needs_refresh = true;
    }

    pub fn network_changed(&mut self, changes: &NetworkChanges) {
        self.needs_refresh |= changes.links || changes.own_addresses;
        self.own_addresses_changed |= changes.own_addresses;
        if changes.loss {
            self.next_inspection = self.next_inspection.min(Instant::now() + REPAIR_DELAY);
        }
    }

    /// When the host needs another round, even if nothing happens.
    pub fn next_due(&self) -> Instant {
        if self.findings.needs_refresh {
            return Instant::now();
        }
        if !self.is_known {
            return self.next_inspection;
        }
        [self.pods.next_refresh(), self.findings.due].into_iter().flatten().fold(self.next_inspection, Instant::min)
    }

    /// Returns whether this round is an inspection.
    pub fn begin_inspection_if_due(&mut self, now: Instant) -> bool {
        let is_due = self.next_inspection <= now;
        if is_due {
            self.next_inspection = now + INSPECTION_INTERVAL;
        }
        is_due
    }

    /// Returns how pods have moved, if it has looked. After a failure an inspection follows soon.
    pub fn refresh_if_due(
        &mut self,
        desired: &DesiredState,
        settings: &Settings,
        is_inspection: bool,
        now: Instant,
    ) -> Option<Moves> {
        let (is_requested, has_pod_to_release) =
            (take(&mut self.needs_refresh), take(&mut self.findings.needs_refresh));
        let is_due = self.pods.next_refresh().is_some_and(|due| due <= now);
        if !(is_requested || has_pod_to_release || is_due || is_inspection) {
            return None;
        }
        let refreshed = self.refresh(desired, settings, is_inspection, now);
        self.is_known = refreshed.is_ok();
        if let Err(error) = &refreshed {
            tracing::warn!(%error, "listing links failed");
            self.next_inspection = now + REPAIR_DELAY;
        }
        refreshed.ok()
    }

    /// Saves which link is whose for the next daemon, and looks for evidence that the restricted pods are filtered.
    pub(crate) fn examine_pods(&mut self, desired: &DesiredState, firewall: &Firewall) {
        self.pods.save();
        self.findings = self.pods.examine(desired, firewall.applied(), firewall.pods(), Instant::now());
    }

    /// While no rules are in force, nothing can be said of the pods.
    pub fn forget_findings(&mut self) {
        self.findings = Findings::default();
    }

    fn refresh(
        &mut self,
        desired: &DesiredState,
        settings: &Settings,
        thorough: bool,
        now: Instant,
    ) -> io::Result<Moves> {
        let moves = self.pods.refresh(desired, thorough, now)?;
        if !self.pods.is_bypassed() {
            self.translation = Translation::Visible;
        } else if (thorough || !self.has_tried_translation)
            && let Ok(is_translated) = sockets::is_translated(&desired.udp_frontends())
        {
            self.has_tried_translation = true;
            self.translation = if is_translated { Translation::InSocket } else { Translation::Visible };
        }
        if self.own_addresses_changed {
            match self.pods.own_addresses() {
                Ok(addresses) => {
                    self.own_addresses = addresses;
                    self.own_addresses_changed = false;
                }
                // The pods' moves must not be lost, and the next refresh tries again.
                Err(error) => tracing::warn!(%error, "listing the node's addresses failed"),
            }
        }
        let (resolvers, domains) = self.pods.kubelet_dns(desired);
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
