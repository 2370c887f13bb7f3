//! Which user has sent each recent query. An answer that arrives at the node itself shows no UID.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use crate::rules::tables::QUERY_LIFETIME;

/// The protocol, the client and the resolver.
type Ends = (u8, SocketAddr, SocketAddr);

/// One user's queries never displace another's.
const MAX_QUERIES_PER_USER: usize = 4096;

#[derive(Default)]
pub struct Askers {
    by_ends: BTreeMap<Ends, (u32, Instant)>,
    /// Each user's queries, the oldest first.
    by_user: BTreeMap<u32, VecDeque<(Instant, Ends)>>,
}

impl Askers {
    pub fn note(&mut self, ends: Ends, uid: u32, now: Instant) {
        let queries = self.by_user.entry(uid).or_default();
        if queries.len() >= MAX_QUERIES_PER_USER {
            forget_oldest(queries, &mut self.by_ends);
        }
        queries.push_back((now, ends));
        self.by_ends.insert(ends, (uid, now));
    }

    pub fn user(&self, ends: &Ends) -> Option<u32> {
        self.by_ends.get(ends).map(|(uid, _)| *uid)
    }

    pub fn is_empty(&self) -> bool {
        self.by_user.is_empty()
    }

    pub fn expire(&mut self, now: Instant) {
        self.by_user.retain(|_, queries| {
            while queries.front().is_some_and(|(sent, _)| *sent + QUERY_LIFETIME < now) {
                forget_oldest(queries, &mut self.by_ends);
            }
            !queries.is_empty()
        });
    }
}

fn forget_oldest(queries: &mut VecDeque<(Instant, Ends)>, by_ends: &mut BTreeMap<Ends, (u32, Instant)>) {
    // A later query may have used the same ends.
    if let Some((sent, ends)) = queries.pop_front()
        && by_ends.get(&ends).is_some_and(|(_, latest)| *latest == sent)
    {
        by_ends.remove(&ends);
    }
}
