//! Which objects are looked at in one turn of the leader's loop. What comes in bulk is spread over many turns.

use std::collections::BTreeSet;
use std::mem::take;

use postern_compiler::ObjectId;

/// How many changed objects of one kind and one tenant are looked at in the turn in which they changed.
const AT_ONCE: usize = 20;
/// How many of those that were put off are looked at in one turn.
const SLICE: usize = 100;

#[derive(Default)]
pub struct StatusScan {
    /// Whether the next pass must cover every object.
    everything: bool,
    /// What is left of this pass. Nothing joins it, so it ends.
    pass: Vec<ObjectId>,
    next_pass: BTreeSet<ObjectId>,
}

impl StatusScan {
    pub fn include_everything(&mut self) {
        self.everything = true;
    }

    pub fn is_done(&self) -> bool {
        !self.everything && self.pass.is_empty() && self.next_pass.is_empty()
    }

    /// The objects to look at now. Those that are left out come in a later slice.
    pub fn at_once(&mut self, changed: BTreeSet<ObjectId>) -> Vec<ObjectId> {
        let (mut now, mut alike) = (Vec::<ObjectId>::new(), 0);
        for id in changed {
            let is_alike = |last: &ObjectId| (last.kind, &last.key.namespace) == (id.kind, &id.key.namespace);
            alike = if now.last().is_some_and(is_alike) { alike + 1 } else { 0 };
            if alike < AT_ONCE {
                now.push(id);
            } else {
                self.next_pass.insert(id);
            }
        }
        now
    }

    pub fn slice<'a>(&mut self, all: impl Iterator<Item = &'a ObjectId>) -> Vec<ObjectId> {
        if self.pass.is_empty() {
            let put_off = take(&mut self.next_pass);
            self.pass = if take(&mut self.everything) { all.cloned().collect() } else { Vec::from_iter(put_off) };
        }
        self.pass.split_off(self.pass.len().saturating_sub(SLICE))
    }
}

#[cfg(test)]
mod tests {
    use postern_compiler::Kind;
    use postern_runtime::Key;

    use super::*;

    #[test]
    fn a_small_tenant_goes_at_once_and_a_large_one_in_slices_however_often_it_changes() {
        let of = |namespace: &str, n: usize| ObjectId { kind: Kind::Peer, key: Key::new(namespace, &n.to_string()) };
        let all = BTreeSet::from_iter((0..1000).map(|n| of("large", n)).chain([of("small", 0)]));
        let (mut scan, mut seen) = (StatusScan::default(), BTreeSet::new());
        for _ in 0..10 {
            let turn = [scan.at_once(all.clone()), scan.slice(all.iter())].concat();
            assert!(turn.contains(&of("small", 0)) && turn.len() <= 1 + AT_ONCE + SLICE);
            seen.extend(turn);
        }
        assert_eq!(seen, all);
        assert!(!scan.is_done(), "what changed after its look needs another");
    }
}
