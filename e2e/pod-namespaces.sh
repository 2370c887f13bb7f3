#!/usr/bin/env bash
# Tests rules inside pods on a fresh cluster for each network named, and goes on after a failure.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"

(($#)) || die "usage: pod-namespaces.sh NETWORK..."
trap 'exit 130' INT

failed=()
for network in "$@"; do
  CLUSTER_DIR=${CLUSTER_DIR:-$ROOT/.cluster}/pods-$network NETWORK=$network POD_NAMESPACES=true \
    "$ROOT/e2e/cluster/cluster.sh" run "$ROOT/e2e/suite.sh" || failed+=("$network")
done
((${#failed[@]} == 0)) || die "tests failed on: ${failed[*]}"
