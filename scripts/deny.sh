#!/usr/bin/env bash
# Checks the dependencies' licences, bans and sources against deny.toml. Arguments name other checks, such as advisories.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

(($#)) || set -- licenses bans sources
need_cargo_tool cargo-deny 0.22.2
cargo deny --locked check --allow unused-wrapper "$@"
