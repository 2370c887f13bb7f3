#!/usr/bin/env bash
# Runs the node daemon's tests that need another kernel: one with WireGuard, and one that cannot lock tables.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

tests=$(cargo test --workspace --locked --test kernel --no-run --message-format json |
  jq -r 'select(.target.name == "kernel" and .executable != null).executable')
scripts/guest.sh 6.12 "$tests" --include-ignored --test-threads 1 guest::with_wireguard lookups:: &
newer=$!
status=0
scripts/guest.sh 6.1 "$tests" --include-ignored --test-threads 1 guest::without_locks || status=$?
wait "$newer"
exit "$status"
