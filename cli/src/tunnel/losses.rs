//! Notices when several segments of one window were lost.
//!
//! smoltcp sends the first lost segment again at once, and the others only after a time-out, during which the
//! connection stands still. A full queue drops many in a row, so that would be the usual case. The receiver's selective
//! acknowledgements, which smoltcp asks for and does not use, prove such a loss much sooner.

use smoltcp::wire::{TcpOption, TcpPacket, TcpSeqNumber};

/// Fewer may only mean that segments have overtaken each other.
const REPORTS_OF_A_LOSS: u32 = 3;

#[derive(Debug, Default)]
pub struct Losses {
    acknowledged: TcpSeqNumber,
    /// How many acknowledgements in a row have reported a gap.
    reports: u32,
    has_told: bool,
}

impl Losses {
    /// Whether this segment shows that one gap was filled and another remains. It says so once for each run of gaps,
    /// since the answer is to send everything again.
    pub fn remain_after(&mut self, segment: &[u8]) -> bool {
        let Ok(segment) = TcpPacket::new_checked(segment) else { return false };
        self.note(segment.ack_number(), reports_gap(&segment))
    }

    fn note(&mut self, acknowledged: TcpSeqNumber, has_gap: bool) -> bool {
        let is_partial = has_gap && self.reports >= REPORTS_OF_A_LOSS && acknowledged > self.acknowledged;
        let tells = is_partial && !self.has_told;
        let reports = if has_gap { self.reports.saturating_add(1) } else { 0 };
        *self = Self { acknowledged, reports, has_told: has_gap && (self.has_told || tells) };
        tells
    }
}

/// A range below the acknowledged number reports a duplicate, and not a gap.
fn reports_gap(segment: &TcpPacket<&[u8]>) -> bool {
    let mut options = segment.options();
    while let Ok((rest, option)) = TcpOption::parse(options) {
        if let TcpOption::SackRange(ranges) = option {
            return ranges.iter().flatten().any(|&(first, _)| TcpSeqNumber(first.cast_signed()) > segment.ack_number());
        }
        options = rest;
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The places in a run of acknowledgements at which a loss is told.
    fn told(run: &[(i32, bool)]) -> Vec<usize> {
        let mut losses = Losses::default();
        (0..run.len()).filter(|&at| losses.note(TcpSeqNumber(run[at].0), run[at].1)).collect()
    }

    #[test]
    fn one_loss_and_mere_reordering_are_left_to_smoltcp() {
        assert_eq!(told(&[(1, true), (1, true), (1, true), (9, false)]), [0; 0]);
        assert_eq!(told(&[(1, true), (2, true), (9, false)]), [0; 0]);
    }

    #[test]
    fn each_run_of_losses_is_told_once() {
        let run = [(1, true), (1, true), (1, true), (2, true), (3, true), (9, false)];
        assert_eq!(told(&[run, run.map(|(number, gap)| (number + 10, gap))].concat()), [3, 9]);
    }
}
