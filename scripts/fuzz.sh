#!/usr/bin/env bash
# Runs each fuzz target, or those that are named, for FUZZ_SECONDS (10). What they learn stays in fuzz/corpus.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

need_cargo_tool cargo-fuzz 0.13.2
mapfile -t targets < <(cargo fuzz list)
(($#)) || set -- "${targets[@]}"
# The parsers have no unsafe code, and without a sanitizer stable Rust will do.
flags=(--dev --sanitizer none --features fuzzer)
cargo fuzz build "${flags[@]}"
for target in "$@"; do
  step "Fuzzing $target"
  mkdir -p "fuzz/corpus/$target"
  cargo fuzz run "${flags[@]}" "$target" "fuzz/corpus/$target" "fuzz/seeds/$target" -- \
    -max_total_time="${FUZZ_SECONDS:-10}" -timeout=10 -verbosity=0 -print_funcs=0 -print_final_stats=1
done
