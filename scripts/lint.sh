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
helm=$(client_program helm)
"$helm" lint --strict charts/*

step "actionlint"
scripts/tools.sh actionlint
"$(tools_dir actionlint)/actionlint"

step "promtool"
promtool=$(scripts/integrations.sh)/promtool
"$promtool" check rules --lint-fatal charts/postern/monitoring/alerts.yaml
"$promtool" test rules e2e/monitoring/alerts.yaml

step "cargo check"
cargo check --workspace --locked

step "clippy"
# --all-targets leaves out a target that plain `cargo test` does not run, and those that need a feature.
cargo clippy --workspace --locked --all-targets --features postern-fuzz/targets -- -D warnings
cargo clippy --workspace --locked --test cluster -- -D warnings

step "generated files"
scripts/generate.sh --check
