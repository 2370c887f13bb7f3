#!/usr/bin/env bash
# Runs the end-to-end suite against the cluster in $CLUSTER_DIR. An argument selects tests by name.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"

CLUSTER_DIR=$(realpath -m "${CLUSTER_DIR:-$ROOT/.cluster}")
export CLUSTER_DIR RUST_LIB_BACKTRACE=0
[[ -e $CLUSTER_DIR/kubeconfig ]] || die "no cluster is up in $CLUSTER_DIR: run 'make cluster-up'"
cd "$ROOT"

# Removes what an interrupted run has left.
"$CLUSTER_DIR/bin/kubectl" --kubeconfig "$CLUSTER_DIR/kubeconfig" --cache-dir "$CLUSTER_DIR/cache" \
  delete postern,namespaces --selector e2e.postern.dev/suite --wait=false >/dev/null

# --workspace keeps the features, and so the compiled dependencies, those of every other build.
suite() { cargo test --workspace --locked --test cluster -- "${skipped[@]}" "$@"; }

# The chaos run reaches into the local cluster's control plane.
skipped=()
[[ ! -e $CLUSTER_DIR/run/kind ]] || skipped=(--skip chaos::)

if (($#)); then
  suite --test-threads 4 "$@"
  exit
fi

# If no rule works at all, every other test would spend a minute to say the same.
basic=a_rule_confines_its_tenants_pods
step "One rule, end to end"
suite $basic

status=0
step "Tests that share the cluster"
suite --test-threads 6 --skip disruptive:: --skip $basic || status=$?
step "Tests that need it to themselves"
suite --test-threads 1 disruptive:: || status=$?
exit $status
