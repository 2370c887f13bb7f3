#!/usr/bin/env bash
# Plugs the host `visitor-NUMBER` into a running cluster's network, for as long as this script runs.
# Usage: STATE/exec switch visitor.sh STATE NUMBER, where NUMBER, from 100 to 254, ends the host's addresses.
set -euo pipefail
HARNESS=$(cd "$(dirname "$0")" && pwd)
export HARNESS STATE=$1
host=visitor-$2
if [[ -e $STATE/run/network ]]; then NETWORK=$(<"$STATE/run/network"); else NETWORK=ptp; fi
export NETWORK

mkdir -p "$STATE/run/$host" "$STATE/logs/$host"
ready=$STATE/run/$host/unshared
rm -f "$ready"
mkfifo "$ready"
setpriv --pdeathsig KILL \
  unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child "$HARNESS/hosts/visitor.sh" "$host" &
read -r -t 20 <>"$ready"
# A socket that is still closing keeps an earlier visitor's namespace, and so its link.
ip link delete "$host" 2>/dev/null || true
ip link add "$host" up master switch type veth peer name eth0 netns $!
wait
