#!/usr/bin/env bash
# Checks with cargo-semver-checks that the public Rust items of the last release still work.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

# The other crates have no library, or one that is only for their own program and tests.
crates=(policy crds runtime authz cli)
target=$CACHE/semver-target

# Describes the crates in the current folder, as JSON in $target/doc. Left to do this itself, cargo-semver-checks would
# ignore Cargo.lock, and compile the dependencies again for each crate.
describe() {
  # Cargo judges freshness by file times, so one version's crates could pass for the other's.
  cargo clean --quiet --workspace --target-dir "$target"
  RUSTC_BOOTSTRAP=1 \
    RUSTDOCFLAGS="-Z unstable-options --output-format json --document-private-items --document-hidden-items --cap-lints allow" \
    cargo doc --quiet --locked --no-deps --lib --target-dir "$target" "${crates[@]/#/--package=postern-}"
}

describe_release() {
  extract_release
  describe
  mv "$target"/doc/*.json ..
}

need_cargo_tool cargo-semver-checks 0.51.0
# The format of the JSON changes with the compiler.
old=$CACHE/releases/$LAST_RELEASE-api-$(rustc --version | cut -d ' ' -f 2)
fetch_once "$old" "the Rust API of release $LAST_RELEASE" describe_release
describe

for crate in "${crates[@]}"; do
  step "Comparing postern-$crate with release $LAST_RELEASE"
  cargo semver-checks --release-type minor \
    --baseline-rustdoc "$old/postern_$crate.json" --current-rustdoc "$target/doc/postern_$crate.json"
done
