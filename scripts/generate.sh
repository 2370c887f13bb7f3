#!/usr/bin/env bash
# Writes the files that are generated from others. With --check, fails if they are out of date instead.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"
mode=${1:-}

# generate FILE COMMAND...
generate() {
  local text
  text=$("${@:2}")
  if [[ $mode == --check ]]; then
    diff -u "$1" - <<<"$text" || die "$1 is out of date: run 'make generate'"
  else
    echo "$text" >"$1"
  fi
}

# `cargo run -p` would resolve features for one package alone, and so compile its dependencies a second time.
cargo build --workspace --locked --profile "$PROFILE" --bin crdgen --bin postern
generate charts/postern/generated/crds.yaml "$(programs_dir)/crdgen"
generate docs/api.md "$(programs_dir)/crdgen" --reference
generate docs/graph.svg "$(programs_dir)/postern" graph --filename examples --output svg
generate docs/chart.md awk -f scripts/values-page.awk charts/postern/values.yaml
