//! Keeps a connection alive through closed windows, where smoltcp can come to a standstill in two ways.
//!
//! Its scaled window is rounded down, so its edge can move back behind bytes that the server has sent. The server's
//! acknowledgements then lie just outside the closed window, and smoltcp drops them all.
//!
//! A server that is short of memory drops segments and closes its window. When that opens again, smoltcp has no timer
//! left that would send them again.

use smoltcp::wire::{TcpPacket, TcpSeqNumber};

/// So many duplicates start a retransmission, if anything is in flight.
const DUPLICATES_OF_A_LOSS: usize = 3;

#[derive(Debug, Default)]
pub struct Windows {
    own_closed_at: Option<TcpSeqNumber>,
    is_remote_closed: bool,
}

impl Windows {
    pub fn note_sent(&mut self, segment: &[u8]) {
        if let Ok(segment) = TcpPacket::new_checked(segment) {
            self.own_closed_at = (segment.window_len() == 0).then(|| segment.ack_number());
        }
    }

    /// Moves a bare acknowledgement into the closed window, and returns how many duplicates of it are to follow.
    pub fn mend(&mut self, segment: &mut [u8]) -> usize {
        let Ok(mut segment) = TcpPacket::new_checked(segment) else { return 0 };
        let was_closed = std::mem::replace(&mut self.is_remote_closed, segment.window_len() == 0);
        if segment.segment_len() > 0 || segment.rst() {
            return 0;
        }
        if let Some(edge) = self.own_closed_at.filter(|&edge| segment.seq_number() > edge) {
            segment.set_seq_number(edge);
        }
        if was_closed && !self.is_remote_closed { DUPLICATES_OF_A_LOSS } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bare(sequence: i32, acknowledged: i32, window: u16) -> Vec<u8> {
        let mut segment = TcpPacket::new_unchecked(vec![0; 20]);
        segment.set_header_len(20);
        segment.set_seq_number(TcpSeqNumber(sequence));
        segment.set_ack_number(TcpSeqNumber(acknowledged));
        segment.set_window_len(window);
        segment.into_inner()
    }

    #[test]
    fn only_a_bare_acknowledgement_beyond_a_closed_window_is_moved() {
        let with_data = [bare(104, 1, 9), vec![7]].concat();
        for (own_window, mut arrived, wanted) in [
            (0, bare(104, 1, 9), bare(100, 1, 9)),
            (1, bare(104, 1, 9), bare(104, 1, 9)),
            (0, bare(99, 1, 9), bare(99, 1, 9)),
            (0, with_data.clone(), with_data),
        ] {
            let mut windows = Windows::default();
            windows.note_sent(&bare(1, 100, own_window));
            windows.mend(&mut arrived);
            assert_eq!(arrived, wanted);
        }
    }

    #[test]
    fn only_the_acknowledgement_that_opens_a_window_is_repeated() {
        let mut windows = Windows::default();
        assert_eq!([9, 0, 0, 9, 9].map(|window| windows.mend(&mut bare(1, 1, window))), [0, 0, 0, 3, 0]);
    }
}
