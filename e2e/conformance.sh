#!/usr/bin/env bash
# Runs the conformance suite on a fresh cluster for each network named, and goes on after a failure.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"

(($#)) || die "usage: conformance.sh NETWORK..., where a network is a value of NETWORK, or kind"
parent=$(realpath -m "${CLUSTER_DIR:-$ROOT/.cluster}")
trap 'exit 130' INT

status=0
results=()
for network in "$@"; do
  settings=(CLUSTER_DRIVER=local CLUSTER_SITE=1 NETWORK="$network")
  # kind has four nodes, and its own network, which is built on ptp.
  [[ $network != kind ]] || settings=(CLUSTER_DRIVER=kind CLUSTER_SITE=0 NETWORK=ptp)
  state=$parent/conformance-$network
  started=$SECONDS
  if env "${settings[@]}" CLUSTER_DIR="$state" "$ROOT/e2e/cluster/cluster.sh" run "$ROOT/e2e/suite.sh" conformance::; then
    results+=("$network: passed in $((SECONDS - started)) s")
  else
    results+=("$network: FAILED after $((SECONDS - started)) s; the logs are in $state/logs")
    status=1
  fi
done

step "Conformance"
printf '%s\n' "${results[@]}"
exit $status
