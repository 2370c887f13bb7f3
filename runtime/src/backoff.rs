//! How long to wait before trying again.

use std::time::Duration;

/// `first`, doubled for each further failure in a row, up to `most`.
pub fn backoff(failures: u32, first: Duration, most: Duration) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1))).min(most)
}

/// [`backoff`], shortened at random by up to a quarter, so that those who failed together do not retry together.
pub fn jittered_backoff(failures: u32, first: Duration, most: Duration) -> Duration {
    backoff(failures, first, most).mul_f64(rand::random_range(0.75..=1.0))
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

    #[test]
    fn jitter_spreads_the_waits_and_never_lengthens_one() {
        let second = Duration::from_secs(1);
        let waits = std::collections::BTreeSet::from_iter((0..100).map(|_| jittered_backoff(9, second, 8 * second)));
        assert!(waits.len() > 50 && waits.iter().all(|wait| (6 * second..=8 * second).contains(wait)), "{waits:?}");
    }
}
