//! How long to wait before trying again.

use std::time::Duration;

/// `first`, doubled for each further failure in a row, up to `most`.
pub fn backoff(failures: u32, first: Duration, most: Duration) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1))).min(most)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_its_cap() {
        let waits =
            [1, 2, 3, 4, 5, u32::MAX].map(|n| backoff(n, Duration::from_secs(1), Duration::from_secs(8)).as_secs());
        assert_eq!(waits, [1, 2, 4, 8, 8, 8]);
    }
}
