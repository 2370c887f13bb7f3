//! What a series of probes says of one path.
//!
//! A path leaves the direct way only for a tunnel that has answered, and never leaves the tunnel. So a blocked port cannot
//! push traffic into the clear, and a direct path that works stays as it is.

use postern_crds::v1alpha1::report::PathState;

use crate::rules::applied::transit::Way;

/// These count rounds of probes, each of which takes a second if nothing answers.
const MISSES_BEFORE_TUNNEL: u32 = 2;
const MISSES_BEFORE_LOST: u32 = 4;
/// Long enough for WireGuard to repeat its first handshake.
const MISSES_BEFORE_UNREACHABLE: u32 = 10;
/// By then a node that has died is NotReady. So the path fails for another reason, whatever its other end says.
const MISSES_WHILE_LOST: u32 = 75;

#[derive(Clone, Copy, Debug)]
pub struct Path {
    way: Option<Way>,
    may_tunnel: bool,
    has_answered: bool,
    misses: u32,
    /// Whether the tunnel alone answered in the last round.
    only_tunnel_answered: bool,
}

impl Path {
    pub fn new(way: Option<Way>, may_tunnel: bool) -> Self {
        Self { way, may_tunnel, has_answered: false, misses: 0, only_tunnel_answered: false }
    }

    pub fn way(&self) -> Option<Way> {
        self.way
    }

    pub fn has_answered(&self) -> bool {
        self.has_answered
    }

    /// Whether the tunnel is its way, or is being tried.
    pub fn needs_tunnel(&self) -> bool {
        self.way == Some(Way::Tunnel) || (self.may_tunnel && self.misses >= MISSES_BEFORE_TUNNEL)
    }

    /// `None` if it answers.
    pub fn state(&self) -> Option<PathState> {
        match (self.has_answered, self.misses) {
            (true, ..MISSES_BEFORE_LOST) => None,
            (true, ..MISSES_WHILE_LOST) => Some(PathState::Lost),
            (false, ..MISSES_BEFORE_UNREACHABLE) => Some(PathState::Probing),
            _ => Some(PathState::Unreachable),
        }
    }

    /// Takes in one round, and returns whether the path's way has answered. When an outage ends both ways come back at once,
    /// so the tunnel is chosen only if it alone answers twice in a row.
    pub fn record(&mut self, directly: bool, through_tunnel: bool) -> bool {
        let has_answered = if self.way == Some(Way::Tunnel) {
            through_tunnel
        } else if directly {
            self.way = Some(Way::Direct);
            true
        } else if through_tunnel && self.only_tunnel_answered {
            self.way = Some(Way::Tunnel);
            true
        } else {
            false
        };
        self.only_tunnel_answered = through_tunnel && !directly;
        self.has_answered |= has_answered;
        self.misses = if has_answered { 0 } else { self.misses.saturating_add(1) };
        has_answered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In `rounds`, `d` and `t` are those in which that way alone would answer, `b` both and `-` neither.
    fn after(mut path: Path, rounds: &str) -> (Option<Way>, Option<PathState>) {
        for round in rounds.chars() {
            path.record("db".contains(round), "tb".contains(round) && path.needs_tunnel());
        }
        (path.way(), path.state())
    }

    #[test]
    fn a_path_takes_the_tunnel_only_if_that_alone_answers_and_then_keeps_it() {
        use PathState::{Lost, Probing, Unreachable};
        use Way::{Direct, Tunnel};
        for (way, rounds, expected) in [
            (None, "", (None, Some(Probing))),
            (None, "b", (Some(Direct), None)),
            (None, "ttt", (None, Some(Probing))),
            (None, "tttt", (Some(Tunnel), None)),
            (None, "----------", (None, Some(Unreachable))),
            (Some(Direct), "d---", (Some(Direct), None)),
            (Some(Direct), "d----", (Some(Direct), Some(Lost))),
            (Some(Direct), "d----tb", (Some(Direct), None)),
            (Some(Direct), "dtttt", (Some(Tunnel), None)),
            (Some(Tunnel), "tdddd", (Some(Tunnel), Some(Lost))),
        ] {
            assert_eq!(after(Path::new(way, true), rounds), expected, "{way:?} {rounds}");
        }
        let for_long = format!("t{}", "-".repeat(75));
        assert_eq!(after(Path::new(Some(Tunnel), true), &for_long), (Some(Tunnel), Some(Unreachable)));
        assert_eq!(after(Path::new(Some(Direct), false), "tttttttttt"), (Some(Direct), Some(Unreachable)));
    }
}
