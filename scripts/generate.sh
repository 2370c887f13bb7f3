#!/usr/bin/env bash
# Writes the files that are generated from the Rust types. With --check, fails if they are out of date instead.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

crds=charts/postern/generated/crds.yaml

# `cargo run -p` would resolve features for one package alone, and so compile its dependencies a second time.
cargo build --workspace --locked --profile "$PROFILE" --bin crdgen
generated=$("$(programs_dir)/crdgen")

if [[ ${1:-} == --check ]]; then
  diff -u "$crds" - <<<"$generated" || die "$crds is out of date: run 'make generate'"
else
  mkdir -p "$(dirname "$crds")"
  echo "$generated" >"$crds"
fi
