#!/usr/bin/env bash
# Runs the tests of private addresses, the VPN, bridges and the paths between nodes on a cloud's network, with the chart's
# default values, and then one of each on its IPv4-only variant.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"
cd "$ROOT"

if [[ ${1:-} == --on-cluster ]]; then
  status=0
  e2e/suite.sh private:: vpn:: bridges:: --skip disruptive:: || status=$?
  SUITE_THREADS=1 e2e/suite.sh vpn::disruptive:: bridges::disruptive:: transit:: --skip transit::ipv4:: --show-output ||
    status=$?
  exit $status
fi

parent=${CLUSTER_DIR:-.cluster}
NETWORK=cloud CLUSTER_DIR=$parent/cloud e2e/cluster/cluster.sh run e2e/cloud.sh --on-cluster
NETWORK=cloud-ipv4 CLUSTER_DIR=$parent/cloud-ipv4 e2e/cluster/cluster.sh run e2e/suite.sh transit::ipv4::
