//! Waiting for a condition, never for a fixed time.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

const DEADLINE: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

/// Repeats a check until it succeeds. After a minute it gives up, with the check's last error.
pub fn eventually<T>(check: impl FnMut() -> Result<T>) -> Result<T> {
    within(DEADLINE, check)
}

pub fn within<T>(deadline: Duration, mut check: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        let result = check();
        if result.is_ok() || started.elapsed() > deadline {
            return result.with_context(|| format!("still failing after {deadline:?}"));
        }
        // Quick at first, for precision; slower later, so that polling does not starve the cluster.
        thread::sleep((started.elapsed() / 4).clamp(Duration::from_millis(10), LONGEST_PAUSE));
    }
}
