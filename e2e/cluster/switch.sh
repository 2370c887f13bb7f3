#!/usr/bin/env bash
# First process of the outer namespaces: a bridge with every host plugged in, and no link to the machine's network.
# /proc stays the machine's, so that each host can learn the process ID by which the machine knows it.
set -euo pipefail
source "$(dirname "$0")/lib/topology.sh"
source "$(dirname "$0")/lib/network.sh"
source "$(dirname "$0")/lib/process.sh"
source "$(dirname "$0")/lib/cgroups.sh"

# With br_netfilter loaded, this namespace's IP stack would otherwise see, and may drop, what the bridge carries.
for setting in /proc/sys/net/bridge/bridge-nf-call-ip{,6}tables; do
  [[ ! -e $setting ]] || echo 0 >"$setting"
done
ip link add switch up type bridge mcast_snooping 0
set_up_switch
# Lets `exec switch` enter these namespaces, to plug more in.
read -r pid _ </proc/self/stat
mkdir -p "$STATE/run/switch"
echo "$pid" >"$STATE/run/switch/pid"

for host in "${HOSTS[@]}"; do
  kind=${ROLE[$host]:+node}
  mkdir -p "$STATE/run/$host" "$STATE/logs/$host"
  ready=$STATE/run/$host/unshared
  mkfifo "$ready"
  (
    [[ -z $kind ]] || enter_cgroups "${KEEPER:?}" "$host"
    exec unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child "$HARNESS/hosts/${kind:-$host}.sh" "$host"
  ) &
  read -r -t 20 <>"$ready"
  ip link add "$host" up type veth peer name eth0 netns $!
  plug_in "$host"
done

# A host that dies takes the cluster with it, which is easier to understand than half a cluster.
wait -n
