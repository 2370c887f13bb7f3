//! Whether this node's pods can be said to be filtered.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use postern_crds::internal::{Feature, Gap, Subject};
use postern_runtime::Key;

use super::bypass::{self, Bypass, Extent, POD_NAMESPACES};
use super::namespaces::{PodNamespace, PodNamespaces, Reach};
use super::probe::Evidence;
use super::{LocalPods, must_meet_rules};
use crate::desired::{ApiPod, DesiredState};
use crate::rules::Firewall;
use crate::rules::applied::AppliedState;
use crate::rules::pod_rules::PodRules;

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
    /// The features that do not work for such pods as have rules of their own.
    pub gaps: BTreeMap<Feature, Gap>,
    /// Whether a pod is to be left unrestricted, or to get rules of its own, which takes a refresh.
    pub needs_refresh: bool,
}

impl LocalPods {
    /// Why no pod on this node can be filtered. Only a pod's first link counts, since a tenant can ask for further ones.
    pub fn node_bypass(&self) -> Option<Gap> {
        let datapath = bypass::of_datapath(&self.node).filter(|_| self.namespaces.is_none());
        datapath.map(|cause| Gap::new(cause, POD_NAMESPACES)).or_else(|| bypass::of_proxy(&self.node)).or_else(|| {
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

    /// Probes the restricted pods that the node has in force, and tells what is known of them all.
    pub fn examine(
        &mut self,
        desired: &DesiredState,
        applied: &AppliedState,
        in_pods: &PodRules,
        now: Instant,
    ) -> Findings {
        let restricted = self.attached().filter(|(_, pod, _)| must_meet_rules(pod, desired));
        let targets = restricted.filter_map(|(id, pod, _)| {
            let in_force = applied.tenants.get(&pod.key.namespace)?;
            let addresses = Vec::from_iter(pod.assigned.keys().copied().filter(|&it| in_force.pod(it).is_some()));
            (!addresses.is_empty()).then_some((id, addresses))
        });
        let targets = BTreeMap::from_iter(targets);
        self.probes.advance(&targets, now);

        let mut findings = Findings { due: self.probes.due(), ..Findings::default() };
        let mut reaches = BTreeMap::new();
        if let Some(all) = &self.namespaces {
            findings.examine_namespaces(all, self.is_bypassed(), desired, in_pods);
            let has_bypass = self.is_bypassed() || self.attached().any(|(.., sandbox)| sandbox.bypass.is_some());
            findings.is_pending |= has_bypass && all.is_connecting();
            if has_bypass || all.bypassing().next().is_some() {
                findings.gaps.extend(all.gap().map(|gap| (Feature::Pods, gap)));
            }
            let is_answered =
                |own: &PodNamespace| own.sandbox.is_some_and(|it| self.probes.evidence(it.0) == Evidence::Answered);
            findings.needs_refresh |= all.bypassing().any(|own| own.awaits_probe && is_answered(own));
            reaches.extend(all.iter().filter_map(|(_, pod)| Some((pod.sandbox?.0, pod.reach))));
        }
        for (id, pod, sandbox) in self.attached() {
            let evidence = targets.contains_key(&id).then(|| self.probes.evidence(id));
            let service_account = pod.service_account.as_deref().unwrap_or_default();
            let reach = reaches.get(&id).copied();
            findings.needs_refresh |= sandbox.bypass.as_ref().is_some_and(|bypass| {
                !self.left_unrestricted.contains_key(&id) && self.should_leave_unrestricted(id, bypass)
            });
            if reach == Some(Reach::All) {
                continue;
            }
            if reach.is_some() && evidence == Some(Evidence::Silent) {
                (findings.needs_refresh, findings.is_pending) = (true, true);
            } else if reach == Some(Reach::FurtherLinks) {
                findings.is_pending |= evidence == Some(Evidence::Pending);
            } else if let Some(bypass) = &sandbox.bypass {
                findings.note(desired, &pod.key, service_account, &bypass.message);
            } else if let Some(cause) = self.further_bridge_bypass(id) {
                findings.note(desired, &pod.key, service_account, &format!("has a further link, and {cause}"));
            } else if evidence == Some(Evidence::Silent) {
                let cause = "did not answer a probe through netfilter, so its packets may pass the rules by";
                let message = format!("{cause}: let the node reach its pods, or {POD_NAMESPACES}");
                findings.note(desired, &pod.key, service_account, &message);
            } else {
                findings.is_pending |= evidence == Some(Evidence::Pending);
            }
        }
        for (key, &since) in &self.running_without_link {
            let Some(pod) = desired.pods.get(key) else { continue };
            let deadline = since + MISSING_LINK_TIMEOUT;
            if deadline <= now {
                let message = format!("has no veth link to the node, so its packets meet no rule: {POD_NAMESPACES}");
                findings.note(desired, key, &pod.service_account, &message);
            } else if desired.restricts(&key.namespace, &pod.service_account) {
                findings.is_pending = true;
                findings.due = Some(findings.due.map_or(deadline, |due| due.min(deadline)));
            }
        }
        findings
    }

    /// The sandboxes whose containers may be created. The node itself holds the packets of a pod that it does not know yet.
    pub(crate) fn admitted(&self, desired: &DesiredState, firewall: &Firewall) -> BTreeSet<String> {
        let is_admitted = |own: &PodNamespace| {
            let namespace = &own.pod.key.namespace;
            let is_free = || !must_meet_rules(&own.pod, desired) && !own.pod.awaits_api(desired, namespace);
            let on_node =
                own.sandbox.filter(|(id, _)| own.reach != Reach::All && self.attachments.pods().contains_key(id));
            if desired.is_exempt(namespace) {
                true
            } else if on_node.is_some_and(|(id, _)| self.probes.evidence(id) != Evidence::Answered) && !is_free() {
                false
            } else if own.reach == Reach::None {
                true
            } else if firewall.has_adopted() {
                firewall.pods().is_settled(own.place) || is_free()
            } else {
                let is_surely_free =
                    is_free() && desired.knows_all_restrictions() && !firewall.may_have_restricted(namespace);
                own.had_rules() || is_surely_free
            }
        };
        let all = self.namespaces.iter().flat_map(PodNamespaces::iter);
        all.filter(|(_, pod)| is_admitted(pod)).map(|(id, _)| id.clone()).collect()
    }

    pub(super) fn refresh_evidence(&mut self, desired: &DesiredState, now: Instant) {
        let bypassed = self.attached().filter_map(|(id, _, sandbox)| Some((id, sandbox.bypass.as_ref()?)));
        let left_unrestricted = bypassed
            .filter(|&(id, it)| self.left_unrestricted.get(&id) == Some(it) || self.should_leave_unrestricted(id, it));
        self.left_unrestricted = left_unrestricted.map(|(id, bypass)| (id, bypass.clone())).collect();

        let is_running = |pod: &ApiPod| pod.running_since.is_some() && !pod.terminating;
        let bypassing = self.namespaces.iter().flat_map(PodNamespaces::bypassing);
        let with_own_rules = BTreeSet::from_iter(bypassing.filter_map(|it| Some(&it.pod.in_api(&desired.pods)?.uid)));
        let running_without_link = (self.attachments.unattached(&desired.pods).into_iter())
            .filter(|(_, pod)| {
                is_running(pod) && !self.attachments.is_outdated(pod) && !with_own_rules.contains(&pod.uid)
            })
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
    fn examine_namespaces(
        &mut self,
        all: &PodNamespaces,
        is_bypassed: bool,
        desired: &DesiredState,
        in_pods: &PodRules,
    ) {
        let mut bypassing = all.bypassing().filter(|own| !desired.is_exempt(&own.pod.key.namespace)).peekable();
        let has_any = is_bypassed || bypassing.peek().is_some();
        let mut has_unseen = is_bypassed;
        for own in bypassing {
            has_unseen |= own.reach == Reach::All;
            if let Some(obstacle) = own.obstacle(desired) {
                self.note(desired, &own.pod.key, own.pod.service_account.as_deref().unwrap_or_default(), &obstacle);
            } else if must_meet_rules(&own.pod, desired) && own.pod.in_api(&desired.pods).is_some() {
                self.is_pending |= in_pods.is_waiting(own.place);
            }
        }
        let remedy = "use a network that forwards through the node's netfilter hooks";
        let gap = |what: &str| Gap::new(format!("pods' packets pass the node by, so it cannot {what}"), remedy);
        if has_any {
            self.gaps.insert(Feature::Federation, gap("keep them out of a bridge"));
        }
        if has_unseen && desired.fabric.is_some() {
            self.gaps
                .extend([Feature::Addresses, Feature::Gateway].map(|it| (it, gap("tell who uses a private address"))));
        }
    }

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
