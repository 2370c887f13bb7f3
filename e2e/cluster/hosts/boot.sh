# shellcheck shell=bash source-path=SCRIPTDIR/..
# What every host does first, as process 1 of its namespaces, and how it keeps its programs running.

source "$HARNESS/lib/topology.sh"
source "$HARNESS/lib/network.sh"
source "$HARNESS/lib/process.sh"
source "$HARNESS/lib/cgroups.sh"

HOST=$1
RUN=$STATE/run/$HOST

# shadow FILE: replaces a file, for this host alone, with standard input.
shadow() {
  local copy=/run/shadow/${1//\//_} target
  mkdir -p /run/shadow
  cat >"$copy"
  # /etc/resolv.conf is often a link into /run, which starts empty here.
  target=$(realpath -m "$1")
  [[ $target != /run/* ]] || install -D /dev/null "$target"
  mount --bind "$copy" "$target"
}

mount_own_folders() {
  # First, because mount keeps its own records in /run.
  mount --no-mtab -t tmpfs -o mode=755 tmpfs /run
  mount -t proc proc /proc
  remount_sys
  mount -t tmpfs -o mode=755 tmpfs /var/lib
  mount --bind "$STATE/logs/$HOST" /var/log
  # Fixed paths spare the configuration files any templating, and let any user run the programs.
  mkdir -p /run/cluster/{bin,pki}
  mount --bind "$STATE/bin" /run/cluster/bin
  mount --bind "$STATE/pki" /run/cluster/pki
  echo "nameserver $(address4 control-plane)" | shadow /etc/resolv.conf
  printf '127.0.0.1 localhost\n::1 localhost\n' | shadow /etc/hosts
}

join_network() {
  wait_for 20 ip link show eth0
  # Duplicate address detection would keep each new pod's IPv6 waiting for a second or two.
  echo 0 | tee /proc/sys/net/ipv6/conf/{all,default,eth0}/{accept_dad,disable_ipv6} >/dev/null
  # A new namespace inherits this from the machine. It is off so that only Postern stops a forged source.
  echo 0 | tee /proc/sys/net/ipv4/conf/{all,default,eth0}/rp_filter >/dev/null
  ip link set lo up
  # With a fixed hardware address, what the nodes remember of an earlier visitor of that number is still right.
  ip link set eth0 address "$(mac_address "$HOST")" up
  ip address add "$(address4 "$HOST")/24" dev eth0
  if $HAS_IPV6; then ip address add "$(address6 "$HOST")/64" dev eth0; fi
  add_routes
}

boot() {
  local outer_pid
  read -r outer_pid _ </proc/self/stat
  echo >"$RUN/unshared"
  umask 022
  mount_own_folders
  echo "$HOST" >/proc/sys/kernel/hostname
  join_network
  echo "$outer_pid" >"$RUN/pid"
}

# supervise NAME COMMAND...: keeps a program running in the background, except while service.sh holds it.
supervise() {
  local name=$1
  shift
  while true; do
    while [[ -e $RUN/$name.held ]]; do sleep 0.2; done
    "$@" &>>"/var/log/$name.log" &
    echo $! >"$RUN/$name.pid"
    wait $! || echo "$HOST: $name ended with status $?"
    rm "$RUN/$name.pid"
    sleep 0.5
  done &
}
