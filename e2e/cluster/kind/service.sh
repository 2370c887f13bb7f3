#!/usr/bin/env bash
# Stops or starts a program on a node of the kind cluster in whose state folder this copy lies.
set -euo pipefail
container=$(<"$(dirname "$0")/run/${2:?usage: service stop|start HOST PROGRAM}/container")
manifests=/etc/kubernetes/manifests

case $1-$3 in
  st*-kubelet) script="systemctl $1 kubelet" ;;
  stop-kube-apiserver) script="mv $manifests/$3.yaml /root/ && crictl stop --timeout 0 \$(crictl ps -q --name $3)" ;;
  start-kube-apiserver) script="mv /root/$3.yaml $manifests/" ;;
  # The kubelet would start it again at once, so it only ends when it is to start.
  stop-kube-proxy) script=true ;;
  start-kube-proxy) script="crictl stop --timeout 0 \$(crictl ps -q --name $3)" ;;
  *)
    echo "error: cannot $1 $3 on kind" >&2
    exit 2
    ;;
esac
docker exec "$container" sh -c "$script" >/dev/null
