# shellcheck shell=bash
# Each node gets a cgroup tree of its own, so that four kubelets do not fight over /kubepods.
# A cluster's trees are named after its keeper process, which tells a live cluster's from a leftover.

CGROUP_PREFIX=postern-cluster-

is_cgroup_v2() { [[ -e /sys/fs/cgroup/cgroup.controllers ]]; }

# Prints the folder of the caller's cgroup in each hierarchy.
own_cgroups() {
  local controllers path mount root
  while IFS=: read -r _ controllers path; do
    local filter=(-t cgroup -O "$controllers")
    [[ -n $controllers ]] || filter=(-t cgroup2)
    read -r mount root < <(findmnt -n -o TARGET,FSROOT "${filter[@]}") || continue
    echo "$mount${path#"${root%/}"}"
  done </proc/self/cgroup
}

make_cgroup() {
  local parent=${1%/*} file
  mkdir -p "$1"
  # A v1 cpuset takes no process until it has CPUs and memory nodes.
  for file in cpuset.cpus cpuset.mems; do
    if [[ -e $1/$file ]] && ! is_cgroup_v2; then cat "$parent/$file" >"$1/$file"; fi
  done
}

delegate_controllers() { sed -E 's/[^ ]+/+&/g' "$1/cgroup.controllers" >"$1/cgroup.subtree_control"; }

# enter_cgroups KEEPER NODE: moves the calling shell into the node's cgroups.
enter_cgroups() {
  local parents parent
  # In v2 a cgroup that holds processes, as the caller's does, cannot hand controllers down. The root can.
  if is_cgroup_v2; then parents=(/sys/fs/cgroup); else mapfile -t parents < <(own_cgroups); fi
  for parent in "${parents[@]}"; do
    make_cgroup "${parent%/}/$CGROUP_PREFIX$1"
    if is_cgroup_v2; then delegate_controllers "$parent/$CGROUP_PREFIX$1"; fi
    make_cgroup "${parent%/}/$CGROUP_PREFIX$1/$2"
    echo 0 >"${parent%/}/$CGROUP_PREFIX$1/$2/cgroup.procs"
  done
}

# Mounts /sys anew, so that it shows the caller's own network devices and cgroup namespace.
remount_sys() {
  local mounts target type options
  mounts=$(findmnt -rn -t cgroup,cgroup2 -o TARGET,FSTYPE,FS-OPTIONS | grep ^/sys/fs/cgroup)
  umount --lazy /sys
  mount -t sysfs sysfs /sys
  [[ $mounts == "/sys/fs/cgroup "* ]] || mount -t tmpfs tmpfs /sys/fs/cgroup
  while read -r target type options; do
    mkdir -p "$target"
    mount -t "$type" -o "${options/,release_agent=*,/,}" "$type" "$target"
  done <<<"$mounts"
}

# In v2, moves a node's first process out of its root cgroup, which may then hand controllers to the kubelet's.
vacate_root_cgroup() {
  is_cgroup_v2 || return 0
  mkdir /sys/fs/cgroup/init
  echo 0 >/sys/fs/cgroup/init/cgroup.procs
  delegate_controllers /sys/fs/cgroup
}

cgroup_trees() { find /sys/fs/cgroup -type d -name "$CGROUP_PREFIX$1" -prune 2>/dev/null || true; }

# remove_cgroups KEEPER: fails while a process is still inside.
remove_cgroups() {
  local tree
  while read -r tree; do
    find "$tree" -depth -type d -delete || return 1
  done < <(cgroup_trees "$1")
}

# Removes what is left of clusters whose keeper was killed before it could tidy up.
remove_orphaned_cgroups() {
  local keeper
  for keeper in $(cgroup_trees '*' | sed "s/.*$CGROUP_PREFIX//" | sort -u); do
    is_alive "$keeper" || wait_for 10 remove_cgroups "$keeper" || echo "cannot remove the cgroups of $keeper" >&2
  done
}
