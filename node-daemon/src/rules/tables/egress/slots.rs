//! Which of the maps `ports_N` each of one user's lists of ports goes into.
//!
//! Each map in use costs a new connection a lookup, so a few lists take the first maps in order. Many are placed by
//! their hashes: in order, a change of one would move all that follow it, and the kernel takes a while over each.

const MAX_IN_ORDER: usize = 32;

pub struct Slots {
    taken: Vec<bool>,
    by_hash: bool,
}

impl Slots {
    pub fn for_lists(count: usize) -> Self {
        let by_hash = count > MAX_IN_ORDER;
        Self { taken: vec![false; if by_hash { (2 * count).next_power_of_two() } else { count }], by_hash }
    }

    /// A slot that no other list has. `id` is the list's digest. More lists than were announced get further slots.
    pub fn take(&mut self, id: &str) -> u32 {
        let hash = || id.bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let first = if self.by_hash { hash() as usize % self.taken.len() } else { 0 };
        let free = (first..self.taken.len()).chain(0..first).find(|&slot| !self.taken[slot]);
        let slot = free.unwrap_or_else(|| {
            self.taken.push(false);
            self.taken.len() - 1
        });
        self.taken[slot] = true;
        slot as u32
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ops::Range;

    use postern_crds::internal::digest;

    use super::*;

    fn place(lists: Range<u32>) -> BTreeSet<(u32, u32)> {
        let mut slots = Slots::for_lists(lists.len());
        lists.map(|list| (slots.take(&digest(list.to_string())), list)).collect()
    }

    #[test]
    fn a_few_lists_take_the_first_slots_and_a_change_among_many_moves_hardly_any() {
        assert_eq!(place(7..10), [(0, 7), (1, 8), (2, 9)].into());
        let (before, after) = (place(0..1000), place(1..1001));
        assert_eq!(BTreeSet::from_iter(before.iter().map(|(slot, _)| slot)).len(), 1000);
        assert!(after.difference(&before).count() < 20);
    }
}
