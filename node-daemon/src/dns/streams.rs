//! Puts DNS messages together again from the segments of one tenant's TCP connections.
//!
//! A stream is read only from its first byte on. In its middle nothing tells where a message begins, and a tenant can
//! put bytes into a real reply that read as a message of their own.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

const MAX_STREAMS: usize = 256;
/// For the unfinished messages of all streams together.
const MAX_PENDING_BYTES: usize = 1 << 20;
/// A missing segment that has not been sent again by then went past the daemon.
const GAP_TIMEOUT: Duration = Duration::from_secs(2);

/// The client, and the resolver.
pub type Ends = (SocketAddr, SocketAddr);

pub struct Segment<'a> {
    pub sequence: u32,
    pub opens: bool,
    pub closes: bool,
    pub data: &'a [u8],
}

struct Stream {
    first: u32,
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
    pub fn feed(&mut self, ends: Ends, segment: &Segment<'_>, now: Instant) -> Option<Vec<Vec<u8>>> {
        let start = segment.sequence.wrapping_add(segment.opens.into());
        let is_usable = |stream: &Stream| {
            (!segment.opens || stream.first == start) && stream.gap_since.is_none_or(|since| now < since + GAP_TIMEOUT)
        };
        let mut stream = match self.0.remove(&ends).filter(is_usable) {
            Some(stream) => stream,
            None if segment.opens => {
                Stream { first: start, next: start, pending: Vec::new(), seen: now, gap_since: None }
            }
            None => return Some(Vec::new()),
        };
        let messages = stream.take(start, segment.data, now);
        if !(segment.closes && stream.next == start.wrapping_add(segment.data.len() as u32)) {
            self.keep(ends, stream);
        }
        messages
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn keep(&mut self, ends: Ends, stream: Stream) {
        if self.0.len() >= MAX_STREAMS
            && let Some((&idlest, _)) = self.0.iter().min_by_key(|(_, it)| it.seen)
        {
            self.0.remove(&idlest);
        }
        let others = || self.0.values().map(|it| it.pending.len()).sum::<usize>();
        if stream.pending.is_empty() || stream.pending.len() + others() <= MAX_PENDING_BYTES {
            self.0.insert(ends, stream);
        }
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

        let (mut messages, mut rest) = (Vec::new(), &self.pending[..]);
        while let Some((length, after)) = rest.split_first_chunk()
            && let Some((message, after)) = after.split_at_checked(u16::from_be_bytes(*length).into())
        {
            messages.push(message.to_vec());
            rest = after;
        }
        if !messages.is_empty() {
            self.pending = rest.to_vec();
        }
        Some(messages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: u32 = u32::MAX - 3;

    /// The segment at this offset of the connection from this port. The one at offset 0 opens it.
    fn feed(streams: &mut Streams, port: u16, offset: u32, data: &[u8], now: Instant) -> Option<Vec<Vec<u8>>> {
        let ends = (SocketAddr::from(([192, 0, 2, 1], port)), "192.0.2.2:53".parse().unwrap());
        streams.feed(
            ends,
            &Segment { sequence: FIRST.wrapping_add(offset), opens: offset == 0, closes: false, data },
            now,
        )
    }

    #[test]
    fn messages_survive_splitting_repetition_reordering_and_a_wrapping_sequence() {
        let (mut streams, now) = (Streams::default(), Instant::now());
        let mut feed = |offset: u32, data: &[u8]| feed(&mut streams, 9, offset, data, now);
        assert_eq!(feed(0, b""), Some(vec![]));
        assert_eq!(feed(1, b"\0"), Some(vec![]));
        assert_eq!(feed(0, b""), Some(vec![]));
        assert_eq!(feed(4, b"bc\0\x01d"), None);
        assert_eq!(feed(1, b"\0\x03a"), Some(vec![]));
        assert_eq!(feed(4, b"bc\0\x01d"), Some(vec![b"abc".to_vec(), b"d".to_vec()]));
        assert_eq!(feed(4, b"bc\0\x01d"), Some(vec![]));
    }

    #[test]
    fn bytes_inside_a_message_never_pass_for_one_however_the_stream_was_forgotten() {
        let (start, inside) = (Instant::now(), b"\0\x06forged");
        let later = start + GAP_TIMEOUT;
        let begun = || {
            let mut streams = Streams::default();
            feed(&mut streams, 0, 0, b"", start);
            assert_eq!(feed(&mut streams, 0, 1, b"\0\x20real", start), Some(vec![]));
            streams
        };
        assert_eq!(feed(&mut Streams::default(), 0, 7, inside, later), Some(vec![]));

        let mut crowded = begun();
        for port in 1..=MAX_STREAMS as u16 {
            feed(&mut crowded, port, 0, b"", later);
            feed(&mut crowded, port, 1, b"\0", later);
        }
        assert_eq!(feed(&mut crowded, 0, 7, inside, later), Some(vec![]));

        let mut with_a_gap = begun();
        assert_eq!(feed(&mut with_a_gap, 0, 9, inside, start), None);
        assert_eq!(feed(&mut with_a_gap, 0, 9, inside, later), Some(vec![]));
    }
}
