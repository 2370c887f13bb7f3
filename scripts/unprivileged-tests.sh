#!/usr/bin/env bash
# Runs every test that needs neither root nor a cluster.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

# `kernel` and `tunnel` make network namespaces, and `cluster` is the end-to-end suite.
names=$(workspace_metadata |
  jq -r '[.packages[].targets[] | select(.kind == ["test"]).name] | unique - ["cluster", "kernel", "tunnel"] | .[]')
tests=()
for name in $names; do tests+=(--test "$name"); done
cargo test --workspace --locked --lib --bins "${tests[@]}"
cargo test --workspace --locked --doc
