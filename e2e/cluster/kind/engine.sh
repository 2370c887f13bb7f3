#!/usr/bin/env bash
# The host `engine`: a Docker engine inside the cluster's namespaces. It has no link to the machine's network, keeps
# its files in memory, and ends with the cluster.
set -euo pipefail
source "$(dirname "$0")/../hosts/boot.sh"

# The script starts on the switch, and runs again as process 1 of its own namespaces.
if (($$ != 1)); then
  enter_cgroups "$(<"$STATE/run/keeper")" "$HOST"
  exec unshare --net --mount --pid --uts --ipc --cgroup --fork --kill-child "$0" "$HOST"
fi

# keep_changes FOLDER: keeps what is written to a folder of the machine in this host's memory.
keep_changes() {
  mkdir -p "/run/changes$1"/{upper,work}
  mount -t overlay -o "lowerdir=$1,upperdir=/run/changes$1/upper,workdir=/run/changes$1/work" overlay "$1"
}

read -r outer_pid _ </proc/self/stat
umask 022
mount_own_folders
vacate_root_cgroup
ip link set lo up
for setting in /proc/sys/net/bridge/bridge-nf-call-ip{,6}tables; do
  [[ ! -e $setting ]] || echo 0 >"$setting"
done

# Docker writes a key to /etc/docker, and creates /lib/modules for kind to mount.
keep_changes /etc
[[ -e /lib/modules ]] || keep_changes "$(realpath /lib)"
echo "nameserver $(address4 control-plane)" | shadow /etc/resolv.conf
# It also raises the machine's limits on keys and threads.
for folder in /proc/sys/{kernel,vm,fs}; do
  mount --bind --options ro "$folder" "$folder"
done
echo 1000000 | shadow /proc/sys/kernel/keys/root_maxkeys
# With this set, it loads no AppArmor profile into the machine's kernel.
export container=postern

supervise containerd containerd --config "$HARNESS/kind/engine.toml"
wait_for 60 test -S /run/containerd/containerd.sock
echo '{}' >/run/docker.json
supervise dockerd dockerd --config-file /run/docker.json --containerd /run/containerd/containerd.sock \
  --storage-driver overlay2 --exec-opt native.cgroupdriver=cgroupfs --bridge none --iptables=false \
  --add-runtime "restricted=$HARNESS/kind/runc.sh" --default-runtime restricted
echo "$outer_pid" >"$RUN/pid"
wait
