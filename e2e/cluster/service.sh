#!/usr/bin/env bash
# Stops or starts a program on a host of the cluster in whose state folder this copy lies. A stop is abrupt, as a crash is.
set -euo pipefail
state=$(realpath "$(dirname "$0")")

if (($# != 3)) || [[ $1 != st@(op|art) || ! -e $state/logs/$2/$3.log ]]; then
  echo "usage: $0 stop|start HOST PROGRAM, such as 'web-1 kubelet' or 'control-plane kube-apiserver'" >&2
  exit 2
fi
service=$state/run/$2/$3

for _ in {1..100}; do
  if [[ $1 == start ]]; then
    rm -f "$service.held"
    [[ ! -e $service.pid ]] || exit 0
  else
    touch "$service.held"
    pid=$(cat "$service.pid" 2>/dev/null) || exit 0
    "$state/exec" "$2" bash -c "kill -KILL $pid" 2>/dev/null || true
  fi
  sleep 0.1
done
echo "error: $3 on $2 did not $1" >&2
exit 1
