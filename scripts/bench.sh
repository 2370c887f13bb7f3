#!/usr/bin/env bash
# Runs the benchmarks that need no cluster, and joins the JSON lines that they end with.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

mkdir -p target
for bench in kernel decisions; do
  step "Benchmark: $bench"
  cargo bench --workspace --locked --bench "$bench" | tee >(grep -v '^{' >&2) | grep '^{'
done | jq --slurp '.[0] + {decisions: .[1]}' >target/bench.json
step "Wrote target/bench.json"
