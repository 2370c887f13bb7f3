//! Work that comes in bulk, and is done a slice at a time so that a user's change can pass between two slices.

use std::collections::BTreeSet;
use std::future::pending;
use std::iter::from_fn;
use std::mem::take;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

/// A slice takes about a millisecond, so a backlog leaves most of a core to others.
const SLICE_INTERVAL: Duration = Duration::from_millis(5);

/// Items are taken in passes. Nothing joins a pass that has begun, so each item gets its turn however often others return.
pub struct Backlog<T> {
    slice_size: usize,
    pass: BTreeSet<T>,
    next_pass: BTreeSet<T>,
    next_slice: Instant,
}

impl<T: Ord> Backlog<T> {
    pub fn new(slice_size: usize) -> Self {
        Self { slice_size, pass: BTreeSet::new(), next_pass: BTreeSet::new(), next_slice: Instant::now() }
    }

    pub fn is_empty(&self) -> bool {
        self.pass.is_empty() && self.next_pass.is_empty()
    }

    pub fn is_between_passes(&self) -> bool {
        self.pass.is_empty()
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        self.next_pass.extend(items);
    }

    /// Forgets what was waiting, and begins a pass over `items`.
    pub fn start_pass(&mut self, items: impl IntoIterator<Item = T>) {
        self.pass = BTreeSet::from_iter(items);
        self.next_pass.clear();
    }

    pub fn remove(&mut self, item: &T) {
        self.pass.remove(item);
        self.next_pass.remove(item);
    }

    /// The slice is empty if the last one was taken too recently.
    pub fn take_slice(&mut self, now: Instant) -> Vec<T> {
        if self.is_empty() || now < self.next_slice {
            return Vec::new();
        }
        self.next_slice = now + SLICE_INTERVAL;
        if self.pass.is_empty() {
            self.pass = take(&mut self.next_pass);
        }
        from_fn(|| self.pass.pop_first()).take(self.slice_size).collect()
    }

    /// Waits until a slice can be taken. It can be cancelled without loss.
    pub async fn ready(&self) {
        if self.is_empty() { pending().await } else { sleep_until(self.next_slice).await }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_gets_its_turn_although_all_keep_returning() {
        let (mut backlog, mut now, mut seen) = (Backlog::new(100), Instant::now() + SLICE_INTERVAL, Vec::new());
        for _ in 0..10 {
            backlog.extend(0..1000);
            seen.extend(backlog.take_slice(now));
            assert!(backlog.take_slice(now).is_empty(), "the next slice must wait");
            now += SLICE_INTERVAL;
        }
        assert_eq!(seen, Vec::from_iter(0..1000));
        assert!(!backlog.is_empty(), "what returned after its turn needs another");
    }
}
