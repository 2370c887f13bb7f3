#!/usr/bin/env bash
# Stops or starts a program on a node of the kind cluster in whose state folder this copy lies.
set -euo pipefail
state=$(realpath "$(dirname "$0")")
manifests=/etc/kubernetes/manifests

if (($# != 3)); then
  echo "usage: $0 stop|start HOST PROGRAM, such as 'web-1 kubelet' or 'control-plane kube-apiserver'" >&2
  exit 2
fi

kill_container="crictl ps --quiet --name $3 | xargs -r crictl stop --timeout 0"
has_services() { echo "$1 -t nat -S KUBE-SERVICES 2>&1 | grep -q KUBE-SVC"; }

case $1-$3 in
  stop-kubelet | start-kubelet) script="systemctl $1 kubelet" ;;
  stop-kube-apiserver) script="mv $manifests/$3.yaml /root/; $kill_container" ;;
  start-kube-apiserver) script="mv /root/$3.yaml $manifests/" ;;
  # The kubelet would start it again at once, so it only ends when it is to start.
  stop-kube-proxy) script=true ;;
  start-kube-proxy)
    script="$kill_container; until $(has_services iptables) && $(has_services ip6tables); do sleep 0.2; done"
    ;;
  *)
    echo "error: cannot $1 $3 on kind" >&2
    exit 2
    ;;
esac

# Process 1 is the node's systemd, among the node's own files.
if ! "$state/exec" "$2" nsenter --target 1 --mount env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin \
  timeout 90 sh -ec "$script" >/dev/null; then
  echo "error: $3 on $2 did not $1" >&2
  exit 1
fi
