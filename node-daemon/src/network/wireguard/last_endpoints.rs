//! Where peers were last seen. A client whose session a device has lost would need 15 seconds to notice, so a device
//! that is given such a peer again calls it back.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use postern_crds::internal::Endpoints;
use postern_policy::PublicKey;

use super::{DevicePeer, KEEPALIVE};
use crate::state_file;

/// Counted from the last handshake, of which a live session has one every two minutes.
const REMEMBERED: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct LastEndpoints {
    file: Option<PathBuf>,
    /// With the time of the handshake.
    last: BTreeMap<PublicKey, (SocketAddr, SystemTime)>,
    /// What other gateways have seen.
    elsewhere: Endpoints,
}

fn is_recent(handshake: SystemTime) -> bool {
    handshake.elapsed().unwrap_or_default() < REMEMBERED
}

impl LastEndpoints {
    pub fn load(file: PathBuf) -> Self {
        Self { last: state_file::read(&file).into_iter().collect(), file: Some(file), elsewhere: Endpoints::new() }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (PublicKey, SocketAddr)> {
        self.last.iter().map(|(&key, &(endpoint, _))| (key, endpoint))
    }

    pub(super) fn set_seen_elsewhere(&mut self, endpoints: &Endpoints) {
        self.elsewhere.clone_from(endpoints);
    }

    /// Takes these peers for having been seen here just now.
    pub(super) fn adopt(&mut self, endpoints: Endpoints) {
        self.last.extend(endpoints.into_iter().map(|(key, endpoint)| (key, (endpoint, SystemTime::now()))));
    }

    pub(super) fn note(&mut self, observed: &[DevicePeer]) {
        let mut last = self.last.clone();
        last.extend(observed.iter().filter_map(|entry| Some((entry.key, entry.peer.endpoint.zip(entry.handshake)?))));
        last.retain(|_, (_, handshake)| is_recent(*handshake));
        // The time of one handshake is not quite the same each time that it is read.
        let is_news = |(key, (endpoint, time)): (&PublicKey, &(SocketAddr, SystemTime))| {
            self.last.get(key).is_none_or(|(known, since)| known != endpoint || *time > *since + Duration::from_secs(1))
        };
        if last.len() != self.last.len() || last.iter().any(is_news) {
            if let Some(file) = &self.file {
                state_file::write(file, &last);
            }
            self.last = last;
        }
    }

    /// For a peer that the device has not shaken hands with. The keepalive starts a handshake, and then goes again.
    pub(super) fn call_back(&self, mut entry: DevicePeer) -> DevicePeer {
        let seen = self.last.get(&entry.key).filter(|(_, handshake)| is_recent(*handshake));
        let seen = seen.map(|(endpoint, _)| endpoint).or(self.elsewhere.get(&entry.key));
        if let (None, Some(&endpoint)) = (entry.peer.endpoint, seen) {
            (entry.peer.endpoint, entry.keepalive) = (Some(endpoint), Some(KEEPALIVE));
        }
        entry
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_endpoints_that_release_0_2_0_saw_are_remembered() {
        for (name, count) in [("peers.jsonl", 2), ("bridges.jsonl", 1)] {
            let (_folder, file) = state_file::fixture("gateway-1", name);
            assert_eq!(LastEndpoints::load(file).last.len(), count, "{name}");
        }
    }
}
