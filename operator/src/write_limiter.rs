//! How many writes of one sort may be under way. A tenant gets a share, so that its backlog holds up no other.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub const MAX_CONCURRENT_WRITES: usize = 16;
pub const MAX_WRITES_PER_TENANT: usize = 4;

pub struct WriteLimiter {
    all: Arc<Semaphore>,
    shares: HashMap<String, Weak<Semaphore>>,
}

/// The write counts as under way until this is dropped.
pub type WritePermit = [Option<OwnedSemaphorePermit>; 2];

impl Default for WriteLimiter {
    fn default() -> Self {
        Self { all: Arc::new(Semaphore::new(MAX_CONCURRENT_WRITES)), shares: HashMap::new() }
    }
}

impl WriteLimiter {
    pub fn acquire(&mut self, tenant: &str) -> impl Future<Output = WritePermit> + use<> {
        if self.shares.len() == self.shares.capacity() {
            self.shares.retain(|_, share| share.strong_count() > 0);
        }
        let known = self.shares.entry(tenant.to_owned()).or_default();
        let share = known.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(MAX_WRITES_PER_TENANT)));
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
    fn a_tenant_with_a_backlog_leaves_permits_for_others() {
        let mut limiter = WriteLimiter::default();
        let held = Vec::from_iter((0..100).filter_map(|_| limiter.acquire("busy").now_or_never()));
        assert_eq!(held.len(), MAX_WRITES_PER_TENANT);
        assert!(limiter.acquire("other").now_or_never().is_some());
    }
}
