//! Puts DNS messages together again from the segments of TCP connections.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Each can hold a message of 64 KiB.
const MOST_STREAMS: usize = 256;
/// A missing segment that has not been sent again by then went past us, while the queue was full.
const LONGEST_GAP: Duration = Duration::from_secs(2);

/// The client, and the resolver.
pub type Ends = (SocketAddr, SocketAddr);

pub struct Segment<'a> {
    pub sequence: u32,
    pub opens: bool,
    pub closes: bool,
    pub data: &'a [u8],
}

struct Stream {
    next: u32,
    pending: Vec<u8>,
    seen: Instant,
    gap_since: Option<Instant>,
}

#[derive(Default)]
pub struct Streams(BTreeMap<Ends, Stream>);

impl Streams {
    /// The messages that this segment completes. `None`: it came too early and must be dropped, or the client could
    /// finish a message from the missing segment while we cannot.
    ///
    /// A connection that we have not seen open is taken to be between two messages.
    pub fn feed(&mut self, ends: Ends, segment: &Segment<'_>, now: Instant) -> Option<Vec<Vec<u8>>> {
        let start = segment.sequence.wrapping_add(segment.opens.into());
        let usable = |stream: &Stream| !segment.opens && stream.gap_since.is_none_or(|since| now < since + LONGEST_GAP);
        let known = self.0.remove(&ends).filter(usable);
        if known.is_none() && segment.data.is_empty() && !segment.opens {
            return Some(Vec::new());
        }
        let mut stream = known.unwrap_or(Stream { next: start, pending: Vec::new(), seen: now, gap_since: None });
        let messages = stream.take(start, segment.data, now);
        if !(segment.closes && stream.next == start.wrapping_add(segment.data.len() as u32)) {
            self.keep(ends, stream);
        }
        messages
    }

    fn keep(&mut self, ends: Ends, stream: Stream) {
        if self.0.len() >= MOST_STREAMS {
            // One that is between messages loses nothing by being forgotten.
            let idlest = self.0.iter().min_by_key(|(_, it)| (!it.pending.is_empty(), it.seen)).map(|(ends, _)| *ends);
            idlest.and_then(|ends| self.0.remove(&ends));
        }
        self.0.insert(ends, stream);
    }
}

impl Stream {
    fn take(&mut self, start: u32, data: &[u8], now: Instant) -> Option<Vec<Vec<u8>>> {
        self.seen = now;
        let repeated = self.next.wrapping_sub(start).cast_signed();
        if repeated < 0 && !data.is_empty() {
            self.gap_since.get_or_insert(now);
            return None;
        }
        let new = data.get(repeated.unsigned_abs() as usize..).unwrap_or_default();
        if !new.is_empty() {
            self.gap_since = None;
        }
        self.next = self.next.wrapping_add(new.len() as u32);
        self.pending.extend_from_slice(new);

        let mut messages = Vec::new();
        while let Some((length, rest)) = self.pending.split_first_chunk()
            && let Some(message) = rest.get(..u16::from_be_bytes(*length).into())
        {
            messages.push(message.to_vec());
            self.pending.drain(..2 + message.len());
        }
        Some(messages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_splitting_repetition_reordering_and_a_wrapping_sequence() {
        let (mut streams, now) = (Streams::default(), Instant::now());
        let ends = ("192.0.2.1:9".parse().unwrap(), "192.0.2.2:53".parse().unwrap());
        let first = u32::MAX - 3;
        let mut feed = |offset: u32, opens: bool, data: &[u8]| {
            streams.feed(ends, &Segment { sequence: first.wrapping_add(offset), opens, closes: false, data }, now)
        };
        assert_eq!(feed(0, true, b""), Some(vec![]));
        assert_eq!(feed(1, false, b"\0"), Some(vec![]));
        assert_eq!(feed(4, false, b"bc\0\x01d"), None);
        assert_eq!(feed(1, false, b"\0\x03a"), Some(vec![]));
        assert_eq!(feed(4, false, b"bc\0\x01d"), Some(vec![b"abc".to_vec(), b"d".to_vec()]));
        assert_eq!(feed(4, false, b"bc\0\x01d"), Some(vec![]));
    }
}
