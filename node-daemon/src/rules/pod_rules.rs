//! The rules in pods' own network namespaces. Each pod has an [`Enforcer`], which follows the node's with that pod's part.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use postern_crds::internal::Subject;

use super::applied::{AppliedState, PodState, Update};
use super::conntrack::Conntrack;
use super::enforcer::{Enforcer, Failures, FollowUp};
use super::nft::{Refusal, Table};
use super::sweep::Sweeper;
use crate::place::{Netns, Place};

/// A pod whose packets the node's rules do not all see.
#[derive(Clone)]
pub struct BypassingPod {
    pub netns: Arc<Netns>,
    /// `None` while something is unknown that its rules depend on. It keeps those that it has.
    pub state: Option<Arc<PodState>>,
    /// Whether it has had a container, and so may have connections.
    pub has_run: bool,
    /// Whether an earlier daemon had put rules into it.
    pub had_rules: bool,
}

struct Restricted {
    netns: Arc<Netns>,
    enforcer: Enforcer,
}

#[derive(Default)]
pub struct PodRules {
    /// The pods that some rule or policy concerns. No other has anything of Postern's.
    restricted: BTreeMap<Place, Restricted>,
    /// The pods that have just what they should, be that nothing, each with the state that it has that for.
    settled: BTreeMap<Place, Arc<PodState>>,
    /// The subjects that have changed since the pods last followed.
    changed: BTreeSet<Subject>,
    failed: BTreeSet<Place>,
    /// The updates that the node's kernel has refused. What it has in their place counts on holding pods, which it cannot here.
    refused_on_node: BTreeMap<Subject, Update>,
}

impl PodRules {
    pub fn is_settled(&self, pod: Place) -> bool {
        self.settled.contains_key(&pod)
    }

    /// Whether its rules are neither in force nor refused.
    pub fn is_waiting(&self, pod: Place) -> bool {
        !self.settled.contains_key(&pod) && !self.failed.contains(&pod)
    }

    pub fn namespaces(&self) -> BTreeMap<Place, &Netns> {
        self.restricted.iter().map(|(&place, pod)| (place, pod.netns.as_ref())).collect()
    }

    pub fn enforcers(&self) -> impl Iterator<Item = (Place, &Enforcer)> {
        self.restricted.iter().map(|(&place, pod)| (place, &pod.enforcer))
    }

    pub fn enforcer(&self, pod: Place) -> Option<&Enforcer> {
        Some(&self.restricted.get(&pod)?.enforcer)
    }

    pub fn enforcer_mut(&mut self, pod: Place) -> Option<&mut Enforcer> {
        Some(&mut self.restricted.get_mut(&pod)?.enforcer)
    }

    /// Notes what has become of these updates on the node.
    pub fn note_outcome(&mut self, updates: Vec<Update>, failures: &Failures) {
        self.changed.extend(updates.iter().map(Update::subject));
        for update in updates.into_iter().filter(|it| matches!(it, Update::Tenant(..) | Update::Policy(..))) {
            match update.subject() {
                subject if failures.contains_key(&subject) => self.refused_on_node.insert(subject, update),
                subject => self.refused_on_node.remove(&subject),
            };
        }
    }

    /// Gives each of `pods` its part of what `node` has in force, and forgets all others. A pod that fails holds up no other,
    /// and its failure is that of every Plan that concerns it.
    pub fn follow(
        &mut self,
        pods: &BTreeMap<Place, BypassingPod>,
        node: &mut Enforcer,
        sweeper: &mut Sweeper,
    ) -> (Failures, FollowUp) {
        let (mut failures, mut follow_up) = (Failures::new(), FollowUp::default());
        let mut released = Vec::from_iter(self.restricted.keys().copied().filter(|it| !pods.contains_key(it)));
        let was_settled = std::mem::take(&mut self.settled);
        self.failed.clear();
        let changed = std::mem::take(&mut self.changed);
        let concerns_all = changed.iter().any(|it| matches!(it, Subject::Cluster | Subject::Policy(_)));
        let mut amended = None;
        for update in self.refused_on_node.values().filter(|_| !pods.is_empty()) {
            amended.get_or_insert_with(|| node.applied().clone()).swap(update.clone());
        }
        for (&place, pod) in pods {
            let Some(state) = &pod.state else { continue };
            let is_current = was_settled.get(&place).is_some_and(|last| Arc::ptr_eq(last, state))
                && self.enforcer(place).is_none_or(Enforcer::has_adopted);
            if is_current && !concerns_all && !changed.contains(&Subject::Tenant(state.tenant.clone())) {
                self.settled.insert(place, Arc::clone(state));
                continue;
            }
            // The tenant's own update may still be waiting for a Roster.
            let whole = amended.as_ref().unwrap_or(node.applied());
            if !whole.tenants.contains_key(&state.tenant) {
                continue;
            }
            let wanted = whole.for_pod(state);
            let outcome = match &wanted {
                Some(wanted) => self.apply(place, pod, wanted, node, sweeper),
                None if self.restricted.contains_key(&place)
                    || (pod.had_rules && !was_settled.contains_key(&place)) =>
                {
                    released.push(place);
                    self.lift(place, pod, node).map_err(Arc::new)
                }
                None => Ok(()),
            };
            if let Some(own) = self.enforcer_mut(place).map(Enforcer::take_follow_up).filter(|_| pod.has_run) {
                follow_up.sweep.pods.extend((!own.sweep.is_empty()).then_some(place));
                follow_up.deferred_sweep.pods.extend((!own.deferred_sweep.is_empty()).then_some(place));
            }
            let Err(refusal) = outcome else {
                self.settled.insert(place, Arc::clone(state));
                continue;
            };
            self.failed.insert(place);
            released.retain(|&other| other != place);
            let step = format!("in the pod {}/{}: {}", state.tenant, state.name, refusal.step);
            let cause =
                refusal.cause.raw_os_error().map_or_else(|| refusal.cause.kind().into(), io::Error::from_raw_os_error);
            let refusal = Arc::new(Refusal { step, table: refusal.table, cause });
            let policies = wanted.iter().flat_map(|it| it.policies.keys()).cloned().map(Subject::Policy);
            failures
                .extend(policies.chain([Subject::Tenant(state.tenant.clone())]).map(|it| (it, Arc::clone(&refusal))));
        }
        // Closing a socket waits until the kernel has freed what was deleted, so that comes last and is waited for once.
        for place in released {
            self.release(place, node, sweeper);
        }
        (failures, follow_up)
    }

    /// Lets go of every pod. Their rules stay.
    pub fn release_all(&mut self, node: &Enforcer, sweeper: &mut Sweeper) {
        self.settled.clear();
        for place in Vec::from_iter(self.restricted.keys().copied()) {
            self.release(place, node, sweeper);
        }
    }

    /// Has the next [`Self::follow`] replace the rules of this tenant's pods.
    pub fn force_resync(&mut self, tenant: &str) {
        for pod in self.restricted.values_mut().filter(|pod| pod.enforcer.applied().tenants.contains_key(tenant)) {
            pod.enforcer.force_resync();
        }
    }

    /// The tenants of the pods that have lost a table, which a kernel that cannot lock them allows.
    pub fn find_flushed(&mut self) -> BTreeSet<String> {
        let mut tenants = BTreeSet::new();
        for pod in self.restricted.values_mut().filter(|pod| pod.enforcer.has_adopted()) {
            let (kernel, applied) = pod.enforcer.kernel_and_state();
            if !kernel.locks() && kernel.has(Table::Callers).is_ok_and(|is_there| !is_there) {
                tenants.extend(applied.tenants.keys().cloned());
                pod.enforcer.force_resync();
            }
        }
        tenants
    }

    fn apply(
        &mut self,
        place: Place,
        pod: &BypassingPod,
        wanted: &AppliedState,
        node: &mut Enforcer,
        sweeper: &mut Sweeper,
    ) -> Result<(), Arc<Refusal>> {
        let mut own = match self.restricted.remove(&place) {
            Some(own) => own,
            None => Restricted::open(place, pod, node, sweeper).map_err(Refusal::at("entering its namespace"))?,
        };
        let enforcer = &mut own.enforcer;
        // The kernel takes a link's chain away with the link, so what it holds is read back.
        if enforcer.applied().node.pod != wanted.node.pod {
            enforcer.force_resync();
        }
        let nothing = AppliedState::default();
        let updates = if enforcer.has_adopted() { enforcer.applied() } else { &nothing }.updates_to(wanted);
        let failures = if updates.is_empty() { Failures::new() } else { enforcer.apply(updates) };
        self.restricted.insert(place, own);
        failures.into_values().next().map_or(Ok(()), Err)
    }

    fn lift(&mut self, place: Place, pod: &BypassingPod, node: &mut Enforcer) -> Result<(), Refusal> {
        let Some(own) = self.enforcer_mut(place) else {
            return node
                .kernel_and_state()
                .0
                .open_in(&pod.netns)
                .map_err(Refusal::at("entering its namespace"))?
                .clear();
        };
        own.force_resync();
        own.kernel_and_state().0.clear()
    }

    fn release(&mut self, place: Place, node: &Enforcer, sweeper: &mut Sweeper) {
        node.learning().leave(place);
        sweeper.remove_pod(place);
        self.restricted.remove(&place);
    }
}

impl Restricted {
    fn open(place: Place, pod: &BypassingPod, node: &mut Enforcer, sweeper: &mut Sweeper) -> io::Result<Self> {
        let mut kernel = node.kernel_and_state().0.open_in(&pod.netns)?;
        if pod.has_run
            && !kernel.has(Table::Links)?
            && let Err(error) = pod.netns.enter(|| Conntrack::open_without_trial()?.seed())
        {
            // The rules must come all the same.
            tracing::warn!(%error, "a pod's open connections could not all be tracked, so some may be reset");
        }
        sweeper.add_pod(place, &pod.netns)?;
        Ok(Self { netns: Arc::clone(&pod.netns), enforcer: Enforcer::at(place, kernel, Arc::clone(node.learning())) })
    }
}
