#!/usr/bin/env bash
# Lives in a kind node's network and process namespaces with this machine's files, so that `exec NODE` finds the
# suite's tools, which the node's image lacks. It ends with the node.
set -euo pipefail
source "$(dirname "$0")/../hosts/boot.sh"

read -r outer_pid _ </proc/self/stat
mount_own_folders
# These are mounts and not links, so that `ip netns`, `find` and `postern-node cleanup` work as they do on the node.
"$HARNESS/kind/share-folders.py" /run/netns /run/postern /var/lib/postern
mkdir -p /var/lib/cni/networks
for folder in /run/containerd /var/lib/cni/results /var/lib/etcd /var/lib/kubelet; do
  ln -s "/proc/1/root$folder" "$folder"
done
ln -s /proc/1/root/run/cni-ipam-state/kindnet /var/lib/cni/networks/pods
echo "$outer_pid" >"$RUN/pid"

[[ $HOST == cache-1 ]] || exec sleep infinity
# The keeper's loopback port leads to the API server through this socket.
cd "$STATE/run"
exec socat UNIX-LISTEN:api.sock,fork,unlink-early,backlog=128 TCP4:127.0.0.1:6443,nodelay
