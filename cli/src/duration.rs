//! Lengths of time on the command line.

use std::time::Duration;

use jiff::{Span, SpanRelativeTo};

/// Takes `90s`, `1h30m`, `7d` and `2w`. A day has 24 hours.
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let exact = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    let positive = exact.and_then(Duration::try_from).ok().filter(|duration| !duration.is_zero());
    positive.ok_or("write a length of time with its unit, such as 30s, 1h30m or 7d")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_a_unit_of_fixed_length_and_must_be_positive() {
        assert_eq!(parse("1d1h30m"), Ok(Duration::from_secs(91_800)));
        for refused in ["30", "0s", "-1h", "1 month"] {
            assert!(parse(refused).is_err(), "{refused}");
        }
    }
}
