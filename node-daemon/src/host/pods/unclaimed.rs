//! Links that could be a pod's and that no pod has claimed. Each is held until it is plain that it is somebody else's,
//! such as Docker's. Releasing a restricted pod's link by mistake would open that pod, so the doubt goes against the link.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::sandbox::NodeLinks;
use crate::state_file;

/// Most network plugins have finished this long after they made the link.
const USUAL_SETUP: Duration = Duration::from_secs(1);
/// Past this a restricted pod that has not started, for want of a volume perhaps, holds up no other link. If the link is
/// its own after all, the CNI cache says so before the pod's first instruction.
const POD_SETUP_TIMEOUT: Duration = Duration::from_secs(10);

/// What speaks for a link being no restricted pod's.
pub struct Knowledge {
    /// Whether the runtime's CNI cache has been seen to name pods on this node.
    pub has_cni_cache: bool,
    /// The API had no pod at this time that the daemon does not know of.
    pub pods_confirmed_at: Option<Instant>,
    /// The UIDs of the pods that have no link yet, each with whether a rule may restrict it.
    pub waiting: BTreeMap<String, bool>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Decided {
    /// Each released link, with the unrestricted pods that it could have belonged to at the time.
    released: BTreeMap<u32, BTreeSet<String>>,
    /// Bridges that have had a pod's port, and will have the next pod's.
    pod_bridges: BTreeSet<u32>,
}

pub struct Unclaimed {
    file: PathBuf,
    decided: Decided,
    saved: Option<Decided>,
    /// When each link that is still held was first seen.
    held_since: BTreeMap<u32, Instant>,
    next_look: Option<Instant>,
    wants_confirmation: bool,
}

impl Unclaimed {
    /// `present` are the node's links, before the daemon has asked the API anything.
    pub fn load(file: PathBuf, present: impl Iterator<Item = u32>, now: Instant) -> Self {
        let decided = state_file::read(&file).pop().unwrap_or_default();
        let held_since = present.map(|link| (link, now)).collect();
        Self { file, decided, saved: None, held_since, next_look: None, wants_confirmation: false }
    }

    pub fn released(&self) -> impl Iterator<Item = u32> {
        self.decided.released.keys().copied()
    }

    /// When time alone may release a link.
    pub fn due(&self) -> Option<Instant> {
        self.next_look
    }

    /// Whether a link waits for a fresh list of this node's pods.
    pub fn wants_confirmation(&self) -> bool {
        self.wants_confirmation
    }

    pub fn save(&mut self) {
        if self.saved.as_ref() != Some(&self.decided) {
            state_file::write(&self.file, [&self.decided]);
            self.saved = Some(self.decided.clone());
        }
    }

    /// `claimed` are the links into pods.
    pub fn refresh(&mut self, node: &NodeLinks, claimed: &BTreeSet<u32>, knowledge: &Knowledge, now: Instant) {
        let is_restricted = |uid: &String| knowledge.waiting.get(uid) == Some(&true);
        let before = std::mem::take(&mut self.held_since);
        self.decided.released.retain(|link, candidates| {
            node.by_index.contains_key(link) && !claimed.contains(link) && !candidates.iter().any(is_restricted)
        });
        (self.next_look, self.wants_confirmation) = (None, false);
        for link in node.iter().filter(|link| link.is_paired()).map(|link| link.index) {
            if !claimed.contains(&link) && !node.uplinks.contains(&link) && !self.decided.released.contains_key(&link) {
                self.decide(link, before.get(&link).copied().unwrap_or(now), knowledge, now);
            }
        }
        self.decide_bridges(node, claimed);
    }

    fn decide(&mut self, link: u32, since: Instant, knowledge: &Knowledge, now: Instant) {
        let is_awaited = knowledge.waiting.values().any(|&restricted| restricted);
        let setup_ends = since + if is_awaited { POD_SETUP_TIMEOUT } else { USUAL_SETUP };
        // A pod is in the API before its link exists, but the watch may be behind.
        let is_confirmed = !is_awaited && knowledge.pods_confirmed_at.is_some_and(|confirmed| confirmed >= since);
        if knowledge.has_cni_cache && (is_confirmed || setup_ends <= now) {
            self.decided.released.insert(link, BTreeSet::new());
        } else if is_confirmed {
            self.decided.released.insert(link, knowledge.waiting.keys().cloned().collect());
        } else {
            self.held_since.insert(link, since);
            if now < setup_ends {
                self.next_look = Some(self.next_look.map_or(setup_ends, |due| due.min(setup_ends)));
            } else {
                self.wants_confirmation |= !is_awaited;
            }
        }
    }

    /// A bridge stays released when its ports have gone, so Docker's next container is not held.
    fn decide_bridges(&mut self, node: &NodeLinks, claimed: &BTreeSet<u32>) {
        let Decided { released, pod_bridges } = &mut self.decided;
        pod_bridges.retain(|bridge| node.by_index.contains_key(bridge));
        for bridge in node.iter().filter(|link| link.is_bridge()).map(|link| link.index) {
            if node.ports_of(bridge).any(|port| claimed.contains(&port.index)) {
                pod_bridges.insert(bridge);
            }
            let candidates = node.ports_of(bridge).find_map(|port| released.get(&port.index)).cloned();
            if node.is_shared_bridge(bridge) {
                released.insert(bridge, BTreeSet::new());
            } else if pod_bridges.contains(&bridge) {
                released.remove(&bridge);
            } else if let Some(candidates) = candidates {
                released.entry(bridge).or_insert(candidates);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::inventory::Interface;

    const BRIDGE: u32 = 4;
    const PORT: u32 = 5;

    /// Looks at a bridge with one new port, and looks again this many seconds later.
    fn after(seconds: u64, knowledge: impl Fn(Instant) -> Knowledge) -> (Unclaimed, NodeLinks) {
        let bridge = Interface { index: BRIDGE, kind: "bridge".into(), ..Interface::default() };
        let port = Interface {
            index: PORT,
            kind: "veth".into(),
            master: Some(BRIDGE),
            far_end: Some((0, 2)),
            ..bridge.clone()
        };
        let node = NodeLinks { by_index: [(BRIDGE, bridge), (PORT, port)].into(), uplinks: BTreeSet::new() };
        let start = Instant::now();
        let mut unclaimed = Unclaimed::load("/nonexistent".into(), [PORT].into_iter(), start);
        unclaimed.refresh(&node, &BTreeSet::new(), &knowledge(start), start + Duration::from_secs(seconds));
        (unclaimed, node)
    }

    fn knowing(has_cni_cache: bool, confirmed: bool, restricted: bool) -> impl Fn(Instant) -> Knowledge {
        move |start| Knowledge {
            has_cni_cache,
            pods_confirmed_at: confirmed.then_some(start),
            waiting: [("uid".into(), restricted)].into(),
        }
    }

    #[test]
    fn a_link_is_released_only_when_it_cannot_be_a_restricted_pods() {
        for (seconds, has_cni_cache, confirmed, restricted, released) in [
            (0, true, false, false, false),
            (1, true, false, false, true),
            (9, true, true, true, false),
            (10, true, false, true, true),
            (99, false, false, false, false),
            (0, false, true, false, true),
            (99, false, true, true, false),
        ] {
            let (unclaimed, _) = after(seconds, knowing(has_cni_cache, confirmed, restricted));
            let expected = if released { vec![BRIDGE, PORT] } else { vec![] };
            assert_eq!(
                Vec::from_iter(unclaimed.released()),
                expected,
                "{seconds} {has_cni_cache} {confirmed} {restricted}"
            );
        }
    }

    #[test]
    fn a_release_is_taken_back_when_a_pod_claims_the_link_or_a_pod_that_may_own_it_gets_a_rule() {
        let now = Instant::now();
        for (claimed, restricted) in [(BTreeSet::from([PORT]), false), (BTreeSet::new(), true)] {
            let (mut unclaimed, node) = after(0, knowing(false, true, false));
            unclaimed.refresh(&node, &claimed, &knowing(false, true, restricted)(now), now);
            assert_eq!(unclaimed.released().count(), 0);
        }
    }
}
