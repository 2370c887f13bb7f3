//! All bridges together: which are in conflict, and which a peer has.

use std::collections::{BTreeMap, HashMap};

use super::{Bridge, BridgeState};
use crate::{Cidr, CidrList, PublicKey};

/// Why a bridge must give way.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Conflict {
    #[error("spec.networkId: the older bridge {older} has the same peer and network")]
    Network { older: String },
    #[error("spec.tunnel.remoteCidrs: {remote} overlaps {own}, which is this cluster's own")]
    Cluster { remote: Cidr, own: Cidr },
    #[error("spec.tunnel.remoteCidrs: {remote} overlaps {taken} of the older bridge {older}")]
    Range { remote: Cidr, taken: Cidr, older: String },
    #[error("spec.tunnel.publicKey: the older bridge {older} has the same key")]
    Key { older: String },
}

/// The bridges that are in conflict, by name. Of two that were made in the same instant, the first by name is older.
///
/// A Revoked bridge is never in conflict. It gives up its key and its ranges, and keeps its network until it is deleted.
/// A bridge in conflict keeps its claims, so that mending it cannot cut off a younger one that is in use.
pub fn conflicts(bridges: &[Bridge], cluster_ranges: &CidrList) -> BTreeMap<String, Conflict> {
    let mut by_age: Vec<&Bridge> = bridges.iter().collect();
    by_age.sort_by_key(|bridge| (bridge.created, &bridge.name));
    let mut claims = Claims::default();
    let mut found = BTreeMap::new();
    for bridge in by_age {
        if bridge.state != BridgeState::Revoked {
            found.extend(claims.against(bridge, cluster_ranges).map(|conflict| (bridge.name.clone(), conflict)));
        }
        claims.add(bridge);
    }
    found
}

/// What older bridges hold, each with the name of the oldest that does.
#[derive(Default)]
struct Claims<'a> {
    networks: HashMap<(&'a str, String), &'a str>,
    keys: HashMap<PublicKey, &'a str>,
    ranges: BTreeMap<Cidr, &'a str>,
}

impl<'a> Claims<'a> {
    fn add(&mut self, bridge: &'a Bridge) {
        self.networks.entry(network(bridge)).or_insert(&bridge.name);
        if let Some(tunnel) = bridge.tunnel.as_ref()
            && bridge.state != BridgeState::Revoked
        {
            self.keys.entry(tunnel.public_key).or_insert(&bridge.name);
            for range in tunnel.remote_cidrs.iter() {
                self.ranges.entry(range).or_insert(&bridge.name);
            }
        }
    }

    fn against(&self, bridge: &'a Bridge, cluster_ranges: &CidrList) -> Option<Conflict> {
        if let Some(&older) = self.networks.get(&network(bridge)) {
            return Some(Conflict::Network { older: older.into() });
        }
        let tunnel = bridge.tunnel.as_ref()?;
        let overlap = tunnel.remote_cidrs.iter().find_map(|remote| {
            let own = cluster_ranges.iter().find(|own| own.overlaps(remote));
            own.map(|own| Conflict::Cluster { remote, own }).or_else(|| self.overlap(remote))
        });
        overlap.or_else(|| self.keys.get(&tunnel.public_key).map(|&older| Conflict::Key { older: older.into() }))
    }

    /// Two ranges overlap only if one holds the other, and those inside a range sort right after it.
    fn overlap(&self, remote: Cidr) -> Option<Conflict> {
        let wider = (0..remote.prefix_len()).filter_map(|length| Cidr::around(remote.first(), length));
        let candidates = wider.filter_map(|range| self.ranges.get_key_value(&range));
        let (&taken, &older) =
            candidates.chain(self.ranges.range(remote..).next()).find(|(taken, _)| taken.overlaps(remote))?;
        Some(Conflict::Range { remote, taken, older: older.into() })
    }
}

fn network(bridge: &Bridge) -> (&str, String) {
    (&bridge.peer, bridge.network_id.to_ascii_lowercase())
}

/// Bridges by peer. One that is in conflict has that as its fault, and so is not active.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bridges {
    by_peer: HashMap<String, Vec<Bridge>>,
    conflicts: BTreeMap<String, Conflict>,
}

impl Bridges {
    pub fn new(bridges: Vec<Bridge>, cluster_ranges: &CidrList) -> Self {
        let conflicts = conflicts(&bridges, cluster_ranges);
        let mut by_peer: HashMap<String, Vec<Bridge>> = HashMap::new();
        for mut bridge in bridges {
            bridge.fault = conflicts.get(&bridge.name).map(Conflict::to_string).or(bridge.fault);
            by_peer.entry(bridge.peer.clone()).or_default().push(bridge);
        }
        Self { by_peer, conflicts }
    }

    /// In the order in which they were given.
    pub fn of_peer(&self, peer: &str) -> &[Bridge] {
        self.by_peer.get(peer).map_or(&[], Vec::as_slice)
    }

    pub fn conflict(&self, bridge_name: &str) -> Option<&Conflict> {
        self.conflicts.get(bridge_name)
    }
}
