//! Unions of number ranges: the common form of port lists and address lists.

/// Sorted, inclusive ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ranges(Vec<(u128, u128)>);

impl Ranges {
    pub fn as_slice(&self) -> &[(u128, u128)] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether every number from `first` to `last` is in the union.
    pub fn covers(&self, (first, last): (u128, u128)) -> bool {
        let next = self.0.partition_point(|range| range.1 < first);
        self.0.get(next).is_some_and(|range| range.0 <= first && last <= range.1)
    }

    /// Whether any number from `first` to `last` is in the union.
    pub fn meets(&self, (first, last): (u128, u128)) -> bool {
        let next = self.0.partition_point(|range| range.1 < first);
        self.0.get(next).is_some_and(|range| range.0 <= last)
    }
}

impl FromIterator<(u128, u128)> for Ranges {
    fn from_iter<I: IntoIterator<Item = (u128, u128)>>(ranges: I) -> Self {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        Self(ranges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_repeated_and_adjacent_ranges_become_one() {
        let ranges = Ranges::from_iter([(5, 9), (0, 4), (2, 3), (2, 3), (11, u128::MAX), (12, u128::MAX)]);
        assert_eq!(ranges.as_slice(), [(0, 9), (11, u128::MAX)]);
        assert!(ranges.covers((3, 7)) && !ranges.covers((9, 11)));
        assert!(ranges.meets((10, 11)) && !ranges.meets((10, 10)));
    }
}
