//! The keys of one hash set. Most of a large ruleset is such keys, so they lie side by side with no allocation each.

use std::slice::ChunksExact;

/// Sorted keys of one length. A key is there once for each time that it was put in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SetKeys {
    length: usize,
    bytes: Vec<u8>,
}

impl SetKeys {
    /// `bytes` are keys of `length` bytes, in any order.
    pub fn new(length: u32, bytes: &[u8]) -> Self {
        let mut keys = Vec::from_iter(bytes.chunks_exact(length as usize));
        keys.sort_unstable();
        Self { length: length as usize, bytes: keys.concat() }
    }

    /// `bytes` are what [`Self::into_bytes`] gave.
    pub(super) fn of_sorted(length: u32, bytes: &[u8]) -> Self {
        Self { length: length as usize, bytes: bytes.into() }
    }

    pub(super) fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn iter(&self) -> ChunksExact<'_, u8> {
        self.bytes.chunks_exact(self.length)
    }

    /// Where `key` first is, or would go.
    fn offset(&self, key: &[u8]) -> usize {
        let (mut low, mut high) = (0, self.iter().len());
        while low < high {
            let middle = low.midpoint(high);
            if self.bytes[middle * self.length..][..self.length] < *key {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low * self.length
    }

    pub fn plus(&self, other: &Self) -> Self {
        let (mut bytes, mut copied) = (Vec::with_capacity(self.bytes.len() + other.bytes.len()), 0);
        for key in other.iter() {
            let offset = self.offset(key);
            bytes.extend_from_slice(&self.bytes[copied..offset]);
            bytes.extend_from_slice(key);
            copied = offset;
        }
        bytes.extend_from_slice(&self.bytes[copied..]);
        Self { length: self.length, bytes }
    }

    /// Each key of `other` takes one of its kind away, if one is left.
    pub fn minus(&self, other: &Self) -> Self {
        let (mut bytes, mut copied) = (Vec::with_capacity(self.bytes.len()), 0);
        for key in other.iter() {
            let offset = self.offset(key).max(copied);
            bytes.extend_from_slice(&self.bytes[copied..offset]);
            copied = offset + if self.bytes[offset..].starts_with(key) { self.length } else { 0 };
        }
        bytes.extend_from_slice(&self.bytes[copied..]);
        Self { length: self.length, bytes }
    }

    /// The keys that `other` lacks altogether, each once.
    pub fn missing_from(&self, other: &Self) -> Self {
        let mut bytes = Vec::new();
        for key in self.iter() {
            if !bytes.ends_with(key) && !other.bytes[other.offset(key)..].starts_with(key) {
                bytes.extend_from_slice(key);
            }
        }
        Self { length: self.length, bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_stays_until_it_was_taken_away_as_often_as_it_was_put_in() {
        let keys = |text: &str| SetKeys::new(2, text.as_bytes());
        let held = keys("b1a1").plus(&keys("c1b1a0"));
        assert_eq!(held, keys("a0a1b1b1c1"));
        assert_eq!(held.minus(&keys("b1z9a0a0")), keys("a1b1c1"));
        assert_eq!(held.minus(&keys("b1b1b1c1")), keys("a0a1"));
        assert_eq!(held.missing_from(&keys("a1c1c1")), keys("a0b1"));
    }
}
