#!/usr/bin/env bash
# Lives in a kind node's network and process namespaces with this machine's files, so that `exec NODE` finds the
# suite's tools, which the node's image lacks. It ends with the node.
set -euo pipefail
source "$(dirname "$0")/../hosts/boot.sh"

read -r outer_pid _ </proc/self/stat
mount_own_folders
for folder in /run/containerd /run/postern /var/lib/postern /var/lib/etcd /var/lib/kubelet; do
  ln -s "/proc/1/root$folder" "$folder"
done
mkdir -p /var/lib/cni/networks
ln -s /proc/1/root/run/cni-ipam-state/kindnet /var/lib/cni/networks/pods
echo "$outer_pid" >"$RUN/pid"
exec sleep infinity
