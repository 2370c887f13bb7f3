//! How many writes of one sort may be under way. A tenant gets a share, so that its backlog holds up no other.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub const CONCURRENT_WRITES: usize = 16;
pub const TENANTS_SHARE: usize = 4;

pub struct Turns {
    all: Arc<Semaphore>,
    shares: HashMap<String, Weak<Semaphore>>,
}

/// The turn lasts until it is dropped.
pub type Turn = [Option<OwnedSemaphorePermit>; 2];

impl Default for Turns {
    fn default() -> Self {
        Self { all: Arc::new(Semaphore::new(CONCURRENT_WRITES)), shares: HashMap::new() }
    }
}

impl Turns {
    pub fn take(&mut self, tenant: &str) -> impl Future<Output = Turn> + use<> {
        if self.shares.len() == self.shares.capacity() {
            self.shares.retain(|_, share| share.strong_count() > 0);
        }
        let known = self.shares.entry(tenant.to_owned()).or_default();
        let share = known.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(TENANTS_SHARE)));
        *known = Arc::downgrade(&share);
        let all = Arc::clone(&self.all);
        async move { [share.acquire_owned().await.ok(), all.acquire_owned().await.ok()] }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_tenant_with_a_backlog_leaves_turns_for_others() {
        let mut turns = Turns::default();
        let held = Vec::from_iter((0..100).filter_map(|_| turns.take("busy").now_or_never()));
        assert_eq!(held.len(), TENANTS_SHARE);
        assert!(turns.take("other").now_or_never().is_some());
    }
}
