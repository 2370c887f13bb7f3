#!/usr/bin/env bash
# Runs the node daemon's tests that need another kernel: one with WireGuard, one that cannot lock tables, and one
# that lacks a module. With --prepare it only fetches the kernels.
# It also compares the snapshots of the rules, which need the same Debian 12 for its nft. --snapshots does only that.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

if [[ ${GUEST_TESTS:-} == off ]]; then
  step "GUEST_TESTS=off: kernel WireGuard, kernels that cannot lock tables, and the rules' snapshots are NOT tested"
  exit
fi

# One at a time, since apt takes a lock.
scripts/guest.sh 6.1
scripts/guest.sh 6.12
[[ ${1:-} != --prepare ]] || exit 0

tests=$(cargo test --workspace --locked --test kernel --no-run --message-format json |
  jq -r 'select(.target.name == "kernel" and .executable != null).executable')

run_on() {
  local name
  for name in "${@:2}"; do [[ $("$tests" --list "$name") == *': test'* ]] || die "no test's name contains $name"; done
  scripts/guest.sh "$1" "$tests" --include-ignored --test-threads 1 "${@:2}"
}

"$tests" --ignored snapshots::
[[ ${1:-} != --snapshots ]] || exit 0

run_on 6.12 ::with_wireguard lookups:: &
newer=$!
status=0
(run_on 6.1 guest::without_locks) || status=$?
(GUEST_LACKS=nft-expr-limit run_on 6.1 guest::without_limit) || status=$?
wait "$newer"
exit "$status"
