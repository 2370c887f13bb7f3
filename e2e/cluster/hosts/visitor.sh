#!/usr/bin/env bash
# A machine that is no part of the cluster: a developer's laptop, or the far side of a bridge.
set -euo pipefail
source "$(dirname "$0")/boot.sh"

NUMBER[$HOST]=${HOST#visitor-}
# It knows of no node, and so has no route to any pod.
NODES=()
boot
sleep infinity &
wait
