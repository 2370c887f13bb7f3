#!/usr/bin/env bash
# Runs every check that needs neither root nor a cluster.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

step "rustfmt"
cargo fmt --all --check

step "shellcheck"
find .ci/run e2e image scripts -type f \( -name '*.sh' -o -path .ci/run \) \
  -exec shellcheck --external-sources --source-path=SCRIPTDIR {} +

step "helm lint"
"$(tools_dir kubernetes)/helm" lint --strict charts/postern

step "cargo check"
cargo check --workspace --locked

step "clippy"
cargo clippy --workspace --locked --all-targets -- -D warnings
# --all-targets leaves out a target that plain `cargo test` does not run.
cargo clippy --workspace --locked --test cluster -- -D warnings

step "generated files"
scripts/generate.sh --check
