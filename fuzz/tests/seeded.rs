//! Each property on damaged copies of its seeds. The generator's seed is fixed, so a failure repeats.

use std::fs;
use std::panic::catch_unwind;
use std::path::Path;

use postern_fuzz::PROPERTIES;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const ROUNDS: usize = 2000;
const AWKWARD: [&[u8]; 12] = [b"", b"\0", b"\xff", b".", b"/", b"*", b"%", b"\"", b",", b"\n", b"0", "é".as_bytes()];

/// Replaces a short stretch by something awkward, by a byte, or by a piece of another seed.
fn damage(input: &mut Vec<u8>, seeds: &[Vec<u8>], random: &mut StdRng) {
    let stretch = |length: usize, random: &mut StdRng| {
        let start = random.random_range(0..=length);
        start..length.min(start + random.random_range(0..4))
    };
    let (other, byte) = (seeds.choose(random).expect("a seed"), [random.random()]);
    let place = stretch(input.len(), random);
    let same_length = &[byte[0]; 4][..place.len()];
    let choices = [AWKWARD[random.random_range(0..AWKWARD.len())], same_length, &other[stretch(other.len(), random)]];
    input.splice(place, choices[random.random_range(0..choices.len())].iter().copied());
}

#[test]
fn every_property_has_a_fuzz_target_and_holds_for_damaged_seeds() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for (name, property) in PROPERTIES {
        assert!(root.join(format!("fuzz_targets/{name}.rs")).exists(), "{name} has no fuzz target");
        let mut files =
            Vec::from_iter(fs::read_dir(root.join("seeds").join(name)).unwrap().map(|it| it.unwrap().path()));
        files.sort();
        let seeds = Vec::from_iter(files.iter().map(|file| fs::read(file).unwrap()));
        assert!(seeds.iter().all(|seed| property(seed)), "{name} refuses one of its seeds");

        let mut random = StdRng::seed_from_u64(0x5eed);
        let taken = (0..ROUNDS).filter(|_| {
            let mut input = seeds.choose(&mut random).unwrap().clone();
            (0..random.random_range(1..=3)).for_each(|_| damage(&mut input, &seeds, &mut random));
            catch_unwind(|| property(&input)).unwrap_or_else(|_| panic!("{name} fails on \"{}\"", input.escape_ascii()))
        });
        let taken = taken.count();
        assert!(taken >= ROUNDS / 50, "{name} took only {taken} of {ROUNDS} inputs, so its property was hardly tried");
    }
}
