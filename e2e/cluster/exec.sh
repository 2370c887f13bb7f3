#!/usr/bin/env bash
# Runs a command on a host of the cluster in whose state folder this copy lies. The command ends when this script does.
set -euo pipefail
state=$(realpath "$(dirname "$0")")

if (($# < 2)); then
  echo "usage: $0 web-1|db-1|cache-1|gateway-1|control-plane|outside COMMAND..." >&2
  exit 2
fi

pid=$(cat "$state/run/$1/pid" 2>/dev/null || true)
if [[ -z $pid ]] || ! grep -qzxF "STATE=$state" "/proc/$pid/environ" 2>/dev/null; then
  echo "error: no host named $1 is running in $state" >&2
  exit 1
fi

# Where Cilium replaces kube-proxy, it translates Services only for the processes in its node's cgroup.
if grep -qsx cilium-bpf "$state/run/network"; then
  cgroups=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)
  echo $$ >"$cgroups$(sed -n 's/^0:://p' "/proc/$pid/cgroup")/cgroup.procs"
fi

# ctr would warn of cgroup v1 at every call.
PATH=/run/cluster/bin:$PATH:/usr/sbin:/sbin CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1 \
  exec nsenter --target "$pid" --net --mount --pid --uts --ipc --wdns="$PWD" setpriv --pdeathsig KILL -- "${@:2}"
