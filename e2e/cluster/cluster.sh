#!/usr/bin/env bash
# A real Kubernetes cluster in Linux namespaces, with Postern installed. docs/testing.md describes it.
set -euo pipefail
HARNESS=$(cd "$(dirname "$0")" && pwd)
source "$HARNESS/../../scripts/common.sh"
source "$HARNESS/lib/topology.sh"
source "$HARNESS/lib/network.sh"
source "$HARNESS/lib/process.sh"
source "$HARNESS/lib/cgroups.sh"
source "$HARNESS/lib/pki.sh"
source "$HARNESS/lib/images.sh"
source "$HARNESS/lib/install.sh"
source "$HARNESS/kind/driver.sh"

STATE=$(realpath -m "${CLUSTER_DIR:-$ROOT/.cluster}")

usage() {
  cat <<USAGE
Usage: cluster.sh COMMAND

  up                     start the cluster and install Postern; if it is up, load the new build and restart Postern
  bare                   start the cluster without Postern
  run COMMAND...         run a command against a fresh cluster that ends with it
  run-bare COMMAND...    the same without Postern
  run-engine COMMAND...  run a command beside a Docker engine of its own, which has kind's node image
  clients                load the image postern-clients:dev, which has curl and Python, into the cluster that is up
  logs                   print the state of the cluster and the end of its logs
  down                   stop the cluster and remove its state

Environment: CLUSTER_DIR (default .cluster), PROFILE (release, dev), KUBE_PROXY_MODE (nftables, iptables),
             CLUSTER_SITE (0; 1 for two nodes and other ranges), CLUSTER_DRIVER (local, kind, auto), KIND_NODE_IMAGE
Pod network: NETWORK (${NETWORKS[*]}), POD_NAMESPACES (false, true)
Another release: POSTERN_CHART and POSTERN_PROGRAMS, the folders of its chart and of its programs
USAGE
}

keeper() { cat "$STATE/run/keeper" 2>/dev/null || true; }

is_up() { is_alive "$(keeper)" && [[ -e $STATE/run/started ]]; }

check_machine() {
  ((EUID == 0)) || die "the local cluster needs root: sudo -E env \"PATH=\$PATH\" make ..."
  local path
  for path in "$STATE" "$ROOT" "$CACHE"; do
    case $path in
      /run/* | /var/lib/* | /var/log/*) die "$path is in a folder that each node replaces with its own" ;;
    esac
  done
}

# kind has a network of its own, which counts as the default one.
check_same_network() {
  local current=ptp
  [[ ! -e $STATE/run/network ]] || current=$(<"$STATE/run/network")
  [[ $current == "$NETWORK" ]] ||
    die "the cluster in $STATE is up with NETWORK=$current, not $NETWORK: set that, or run 'make cluster-down' first"
}

# Only the local cluster has a choice of networks.
check_network() {
  [[ $NETWORK != ptp ]] || $POD_NAMESPACES || return 0
  [[ $DRIVER != kind ]] || die "kind has its own network: leave NETWORK unset, or set CLUSTER_DRIVER=local"
  DRIVER=local
}

# Until `release` is called, the cluster ends when this script or its caller does, even by SIGKILL.
start() {
  if [[ $DRIVER == auto ]] && kind_is_possible; then DRIVER=kind; fi
  [[ $DRIVER == kind ]] || DRIVER=local
  [[ $DRIVER == kind ]] || "$ROOT/scripts/tools.sh" kubernetes coredns containerd
  step "Starting a $DRIVER cluster of ${#NODES[@]} nodes in $STATE"
  start_keeper
  if [[ $DRIVER == kind ]]; then start_kind; else start_local; fi
  load_probe_image
  touch "$STATE/run/started"
}

# The keeper makes the outer namespaces, with the switch and `outside`.
start_keeper() {
  stop
  remove_state
  mkdir -p "$STATE"/{run,logs,dns}
  process_name $$ >"$STATE/run/owners"
  process_name $PPID >>"$STATE/run/owners" || true
  install "$HARNESS/exec.sh" "$STATE/exec"
  install "$HARNESS/service.sh" "$STATE/service"
  install_tools
  create_pki

  # kind's Docker engine runs on the machine's own containerd.
  local programs
  programs=$STATE/bin:$(tools_dir kubernetes):$(tools_dir coredns)
  [[ $DRIVER == kind ]] || programs+=:$(tools_dir containerd)
  env -i STATE="$STATE" HARNESS="$HARNESS" CNI_DIR="$(cni_dir)" KUBE_PROXY_MODE="${KUBE_PROXY_MODE:-nftables}" \
    NETWORK="$NETWORK" POD_NAMESPACES="$POD_NAMESPACES" \
    CLUSTER_SITE="$SITE" CLUSTER_DRIVER="$DRIVER" PATH="$programs:$PATH:/usr/sbin:/sbin" \
    setsid --fork "$HARNESS/keeper.sh" </dev/null &>"$STATE/logs/keeper.log"
  wait_for 20 test -s "$STATE/run/port" || die "the cluster did not start"
}

start_local() {
  (umask 077 && kubeconfig admin "https://127.0.0.1:$(<"$STATE/run/port")" >"$STATE/kubeconfig")
  echo "$NETWORK" >"$STATE/run/network"
  if $POD_NAMESPACES; then touch "$STATE/run/pod-namespaces"; fi
  install_programs "$(tools_dir containerd)" ctr
  install_nodes
  install_network
  step "Loading images and starting DNS"
  load_system_images
  install_dns
}

release() {
  rm "$STATE/run/owners"
  trap - EXIT
}

stop() {
  local keeper
  keeper=$(keeper)
  [[ ! -e $STATE/run/kind ]] || stop_kind
  if is_alive "$keeper"; then
    step "Stopping the cluster in $STATE"
    kill "${keeper%-*}"
    wait_for 60 is_gone "$keeper" || die "the keeper, process ${keeper%-*}, did not stop"
  fi
  remove_orphaned_cgroups
}

# Names each entry, because the folder may hold other clusters' folders, or have been chosen by mistake.
remove_state() {
  [[ -e $STATE/run/keeper || -e $STATE/run/owners ]] || return 0
  rm -rf "${STATE:?}"/{bin,cache,dns,exec,kubeconfig,logs,pki,postern.tar,rootfs,rootfs.tar,service,run}
  rmdir --ignore-fail-on-non-empty "$STATE"
}

print_logs() {
  local log
  if kubectl --request-timeout=5s get --raw /readyz &>/dev/null; then
    kubectl get nodes,pods --all-namespaces --output wide | head -n 100 || true
    kubectl get postern --all-namespaces | head -n 100 || true
  fi
  for log in "$STATE"/logs/keeper.log "$STATE"/logs/*/pods/postern-system_*/*/*.log; do
    [[ ! -s $log ]] || tail --verbose --lines 25 "$log"
  done
}

# Ends a cluster that is still bound to this script. After a failure its logs stay until the next start.
finish() {
  local status=$?
  trap '' INT TERM
  if ((status != 0 && status <= 128)); then
    print_logs >&2
    # CI systems show the end of the output, so the failed tests' own messages come last.
    [[ ! -e $STATE/logs/suite.log ]] || sed -n '/^failures:$/,/^test result:/p' "$STATE/logs/suite.log" >&2
  fi
  stop
  if ((status == 0 || status > 128)); then remove_state; else echo "All logs are in $STATE/logs" >&2; fi
}

bind_to_script() {
  check_machine
  check_network
  prepare_network
  trap finish EXIT
  trap 'exit 130' INT
  trap 'exit 143' TERM
}

start_bound() {
  bind_to_script
  start
}

case ${1:-} in
  up)
    if is_up; then
      check_same_network
      install_tools
      load_probe_image
    else
      start_bound
      release
    fi
    install_postern
    step "Ready: export KUBECONFIG=$STATE/kubeconfig PATH=$STATE/bin:\$PATH"
    ;;
  bare)
    start_bound
    release
    ;;
  run | run-bare)
    start_bound
    [[ $1 == run-bare ]] || install_postern
    CLUSTER_DIR=$STATE KUBECONFIG=$STATE/kubeconfig KUBECACHEDIR=$STATE/cache PATH=$STATE/bin:$PATH "${@:2}"
    ;;
  run-engine)
    DRIVER=kind
    bind_to_script
    start_keeper
    start_engine
    add_node_image
    CLUSTER_DIR=$STATE "${@:2}"
    ;;
  clients) load_clients_image ;;
  logs) print_logs ;;
  down)
    stop
    remove_state
    ;;
  *)
    usage >&2
    exit 2
    ;;
esac
