#!/usr/bin/env bash
# Runs the benchmarks, or those that are named, and merges the JSON lines that they end with into target/bench.json.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

(($#)) || set -- kernel decisions tenants fleet peers neighbour lookups selectors scan new_pods pod_namespaces
bench=(cargo bench --workspace --locked --profile "$PROFILE" --bench)
lines=$(mktemp)
trap 'rm "$lines"' EXIT

on_a_cluster() { CLUSTER_DIR=${CLUSTER_DIR:-.cluster}/bench e2e/cluster/cluster.sh run "${bench[@]}" scale -- "$1"; }

measure() {
  case $1 in
    kernel) "${bench[@]}" kernel ;;
    decisions) "${bench[@]}" decisions | sed 's/^{.*/{"decisions": &}/' ;;
    pod_namespaces) NETWORK=cilium-bpf POD_NAMESPACES=true on_a_cluster "$1" ;;
    *) on_a_cluster "$1" ;;
  esac
}

# Nothing is compiled while anything is measured.
"${bench[@]}" '*' --no-run
for name in "$@"; do
  step "Benchmark: $name"
  measure "$name" | while IFS= read -r line; do
    if [[ $line == '{'* ]]; then echo "$line" >>"$lines"; else echo "$line"; fi
  done
done
mkdir -p target
jq --slurp add "$lines" >target/bench.json
step "Wrote target/bench.json"
