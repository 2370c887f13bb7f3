#!/usr/bin/env bash
# Installs release 0.2.0 on a fresh cluster, and upgrades it under traffic to this checkout's chart and to the programs
# built with $PROFILE. POSTERN_CHART names another chart to upgrade to. With UPGRADE_FIXTURES=FOLDER, an absolute path,
# what the old release has written is also copied there.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"
cd "$ROOT"

old=$CACHE/releases/$LAST_RELEASE

# Runs in a scratch folder, and leaves the release's chart and programs in `..`.
build_release() {
  extract_release
  # Today's compiled dependencies spare most of the build.
  mkdir target
  cp -a "$(PROFILE=dev programs_dir)" target/debug
  cargo clean --workspace --target-dir target
  cargo build --workspace --locked --profile dev --bins --target-dir target
  mkdir ../programs
  cp target/debug/{postern,postern-authz,postern-node,postern-operator} ../programs/
  cp -r charts/postern ../chart
}

fetch_once "$old" "release $LAST_RELEASE" build_release

new=(POSTERN_CHART="${POSTERN_CHART:-$ROOT/charts/postern}" POSTERN_PROGRAMS="$(programs_dir)")
POSTERN_CHART=$old/chart POSTERN_PROGRAMS=$old/programs CLUSTER_DIR=${CLUSTER_DIR:-.cluster}/upgrade \
  e2e/cluster/cluster.sh run env "${new[@]}" e2e/suite.sh upgrade:: --ignored --nocapture
