//! Whether this node's pods can be said to be filtered.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use postern_crds::internal::{Gap, Subject};
use postern_runtime::Key;

use super::bypass::{self, Bypass, Extent, OTHER_NETWORK};
use super::probe::Evidence;
use super::{LocalPods, must_meet_rules};
use crate::desired::{ApiPod, DesiredState};
use crate::rules::applied::AppliedState;

/// The API can still show a pod as running for a moment after its sandbox has gone.
const MISSING_LINK_TIMEOUT: Duration = Duration::from_secs(4);

/// What the pods on this node mean for the report.
#[derive(Debug, Default)]
pub struct Findings {
    /// The Plans that a pod gets around, each with the cause and the remedy.
    pub unfiltered: BTreeMap<Subject, String>,
    /// Whether there is a restricted pod that is not yet known to be filtered or unfiltered. The report does not advance meanwhile.
    pub is_pending: bool,
    /// When to ask again.
    pub due: Option<Instant>,
    /// Whether a pod is to be left unrestricted, which takes a refresh.
    pub needs_refresh: bool,
}

impl LocalPods {
    /// Why no pod on this node can be filtered. Only a pod's first link counts, since a tenant can ask for further ones.
    pub fn node_bypass(&self) -> Option<Gap> {
        bypass::of_datapath(&self.node).or_else(|| {
            let mut addresses_on: BTreeMap<u32, Vec<IpAddr>> = BTreeMap::new();
            for (_, pod, sandbox) in self.attached() {
                if let Some(bridge) = self.node.bridge_of(&sandbox.links[0].outer) {
                    addresses_on.entry(bridge.index).or_default().extend(pod.assigned.keys());
                }
            }
            addresses_on.iter().find_map(|(bridge, addresses)| {
                bypass::of_bridge(self.node.by_index.get(bridge)?, addresses, &self.node, self.can_filter_ports)
            })
        })
    }

    /// Probes the restricted pods that `applied` has in force, and tells what is known of them all.
    pub fn examine(&mut self, desired: &DesiredState, applied: &AppliedState, now: Instant) -> Findings {
        let restricted = self.attached().filter(|(_, pod, _)| must_meet_rules(pod, desired));
        let targets = restricted.filter_map(|(id, pod, _)| {
            let in_force = applied.tenants.get(&pod.key.namespace)?;
            let addresses = Vec::from_iter(pod.assigned.keys().copied().filter(|&it| in_force.pod(it).is_some()));
            (!addresses.is_empty()).then_some((id, addresses))
        });
        let targets = BTreeMap::from_iter(targets);
        self.probes.advance(&targets, now);

        let mut findings = Findings { due: self.probes.due(), ..Findings::default() };
        for (id, pod, sandbox) in self.attached() {
            let evidence = targets.contains_key(&id).then(|| self.probes.evidence(id));
            let service_account = pod.service_account.as_deref().unwrap_or_default();
            if let Some(bypass) = &sandbox.bypass {
                findings.needs_refresh |=
                    !self.left_unrestricted.contains_key(&id) && self.should_leave_unrestricted(id, bypass);
                findings.note(desired, &pod.key, service_account, &bypass.message);
            } else if let Some(cause) = self.further_bridge_bypass(id) {
                findings.note(desired, &pod.key, service_account, &format!("has a further link, and {cause}"));
            } else if evidence == Some(Evidence::Silent) {
                let cause = "did not answer a probe through netfilter, so its packets may pass the rules by";
                let message = format!("{cause}: let the node reach its pods, or {OTHER_NETWORK}");
                findings.note(desired, &pod.key, service_account, &message);
            } else {
                findings.is_pending |= evidence == Some(Evidence::Pending);
            }
        }
        for (key, &since) in &self.running_without_link {
            let Some(pod) = desired.pods.get(key) else { continue };
            let deadline = since + MISSING_LINK_TIMEOUT;
            if deadline <= now {
                let message = format!("has no veth link to the node, so its packets meet no rule: {OTHER_NETWORK}");
                findings.note(desired, key, &pod.service_account, &message);
            } else if desired.restricts(&key.namespace, &pod.service_account) {
                findings.is_pending = true;
                findings.due = Some(findings.due.map_or(deadline, |due| due.min(deadline)));
            }
        }
        findings
    }

    pub(super) fn refresh_evidence(&mut self, desired: &DesiredState, now: Instant) {
        let bypassed = self.attached().filter_map(|(id, _, sandbox)| Some((id, sandbox.bypass.as_ref()?)));
        let left_unrestricted = bypassed
            .filter(|&(id, it)| self.left_unrestricted.get(&id) == Some(it) || self.should_leave_unrestricted(id, it));
        self.left_unrestricted = left_unrestricted.map(|(id, bypass)| (id, bypass.clone())).collect();

        let is_running = |pod: &ApiPod| pod.running_since.is_some() && !pod.terminating;
        let running_without_link = (self.attachments.unattached(&desired.pods).into_iter())
            .filter(|(_, pod)| is_running(pod) && !self.attachments.is_outdated(pod))
            .map(|(key, _)| (key.clone(), self.running_without_link.get(key).copied().unwrap_or(now)));
        self.running_without_link = running_without_link.collect();
    }

    /// What a tenant can bring about never lifts a rule: it cannot keep its kernel from answering a probe.
    fn should_leave_unrestricted(&self, sandbox: u32, bypass: &Bypass) -> bool {
        match bypass.extent {
            Extent::Whole => true,
            Extent::Unknown => self.probes.evidence(sandbox) == Evidence::Silent,
            Extent::Partial => false,
        }
    }

    fn further_bridge_bypass(&self, sandbox: u32) -> Option<Gap> {
        self.sandboxes.0.get(&sandbox)?.links.iter().skip(1).find_map(|link| {
            bypass::of_bridge(self.node.bridge_of(&link.outer)?, &link.addresses, &self.node, self.can_filter_ports)
        })
    }
}

impl Findings {
    fn note(&mut self, desired: &DesiredState, pod: &Key, service_account: &str, message: &str) {
        let mut subjects = Vec::from_iter(desired.restrictions(&pod.namespace, service_account));
        subjects.extend(desired.audits(&pod.namespace).then(|| Subject::Tenant(pod.namespace.clone())));
        // A gateway trusts this node to have kept every pod but the senders' out of a bridge.
        if !desired.is_exempt(&pod.namespace) {
            subjects.extend(desired.bridges.keys().cloned().map(Subject::Bridge));
        }
        for subject in subjects {
            self.unfiltered.entry(subject).or_insert_with(|| format!("pod {pod} {message}"));
        }
    }
}
