#!/usr/bin/env bash
# Runs the end-to-end suite against the cluster in $CLUSTER_DIR. Arguments select tests by name.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"

CLUSTER_DIR=$(realpath -m "${CLUSTER_DIR:-$ROOT/.cluster}")
export CLUSTER_DIR RUST_LIB_BACKTRACE=0
[[ -e $CLUSTER_DIR/kubeconfig ]] || die "no cluster is up in $CLUSTER_DIR: run 'make cluster-up'"
cd "$ROOT"

network=ptp
[[ -e $CLUSTER_DIR/run/kind ]] || network=$(<"$CLUSTER_DIR/run/network")
[[ ${NETWORK:-$network} == "$network" ]] ||
  die "the cluster in $CLUSTER_DIR has the network $network: run 'make cluster-down cluster-up NETWORK=$NETWORK'"

# Removes what an interrupted run has left.
"$CLUSTER_DIR/bin/kubectl" --kubeconfig "$CLUSTER_DIR/kubeconfig" --cache-dir "$CLUSTER_DIR/cache" \
  delete postern,namespaces --selector e2e.postern.dev/suite --wait=false >/dev/null

log=$CLUSTER_DIR/logs/suite.log
: >"$log"

# --workspace keeps the features, and so the compiled dependencies, those of every other build.
suite() { cargo test --workspace --locked --profile "$PROFILE" --test cluster -- "${skipped[@]}" "$@" | tee -a "$log"; }

# The chaos run reaches into the local cluster's control plane.
skipped=()
[[ ! -e $CLUSTER_DIR/run/kind ]] || skipped=(--skip chaos::)

if (($#)); then
  names=$(suite --list --format terse)
  for name in "$@"; do [[ $name == -* || $names == *"$name"* ]] || die "no test's name contains $name"; done
  suite --test-threads "${SUITE_THREADS:-4}" "$@"
  exit
fi

if [[ -e $CLUSTER_DIR/run/pod-namespaces ]]; then
  status=0
  step "Rules inside pods on $network"
  suite --test-threads 5 egress:: hosts:: forwarding:: cli::lockdown:: pod_namespaces::shared:: || status=$?
  suite --test-threads 1 conformance:: pod_namespaces::disruptive:: || status=$?
  exit $status
fi

# The other tests know the addresses and links of the default network and of kind.
if [[ $network != ptp ]]; then
  step "Conformance on $network"
  suite conformance::
  exit
fi

# These have targets of their own. They start from an older release, or need Flux built, or another network.
skipped+=(--skip pod_namespaces:: --skip upgrade:: --skip flux:: --skip transit::cloud:: --skip transit::ipv4::)

# A test's module says which cluster it needs. e2e/tests/cluster/disruptive/mod.rs describes them.
second=
if [[ ! -e $CLUSTER_DIR/run/kind ]]; then
  SUITE_THREADS=1 CLUSTER_DIR=$CLUSTER_DIR/second e2e/cluster/cluster.sh run e2e/suite.sh ::patient:: \
    &>"$CLUSTER_DIR/logs/second.log" &
  second=$!
  skipped+=(--skip ::patient::)
fi

# If no rule works at all, every other test would spend a minute to say the same.
step "One rule, end to end"
suite ::smoke::

status=0
step "Tests that share the cluster"
suite --test-threads 5 --skip disruptive:: --skip transit:: --skip conformance:: --skip ::smoke:: || status=$?
if [[ $second ]]; then
  suite --test-threads 1 conformance:: ::untimed:: || status=$?
  skipped+=(--skip conformance:: --skip ::untimed::)
  step "Tests on a second cluster"
  wait "$second" || status=$?
  cat "$CLUSTER_DIR/logs/second.log"
  [[ ! -e $CLUSTER_DIR/second/logs/suite.log ]] || cat "$CLUSTER_DIR/second/logs/suite.log" >>"$log"
fi
step "Tests that need the cluster to themselves"
suite --test-threads 1 conformance:: disruptive:: transit:: || status=$?
exit $status
