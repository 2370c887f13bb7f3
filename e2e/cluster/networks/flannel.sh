# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# flannel over VXLAN. flanneld runs on each node and masquerades; pods are on a bridge, as flannel's own plugin puts them.

HAS_STATIC_ROUTES=false

prepare_network() {
  check_bridge_netfilter
  "$ROOT/scripts/tools.sh" flannel
}

set_up_node_network() {
  enable_bridge_netfilter
  render "$HARNESS/networks/config/bridge.json" "$HOST" |
    jq '.name = "cbr0" | .plugins[0].mtu = 1450' >/run/cni/net.d/10-flannel.conflist
  render "$HARNESS/networks/config/flannel.json" "$HOST" >/run/flannel.json
  supervise_agent flanneld env NODE_NAME="$HOST" "$STATE/run/flannel/flannel" \
    --ip-masq \
    --kube-subnet-mgr \
    --kubeconfig-file /run/cluster/pki/flannel.kubeconfig \
    --net-config-path /run/flannel.json
}

# flannel_reaches NODE PEER
flannel_reaches() {
  "$STATE/exec" "$1" ip -4 route show "$(pod_range4 "$2")" | grep -q flannel &&
    "$STATE/exec" "$1" ip -6 route show "$(pod_range6 "$2")" | grep -q flannel
}

install_network() {
  local node peer
  step "Starting flannel"
  ln -s "$(tools_dir flannel)" "$STATE/run/flannel"
  create_agent_kubeconfig flannel
  # Agents that start at the same moment can miss each other.
  for node in "${NODES[@]}"; do
    "$STATE/service" start "$node" flanneld
    wait_for 60 "$STATE/exec" "$node" test -e /run/flannel/subnet.env || die "flanneld did not start on $node"
  done
  for node in "${NODES[@]}"; do
    for peer in "${NODES[@]}"; do
      [[ $peer == "$node" ]] || wait_for 60 flannel_reaches "$node" "$peer" || die "flannel has no route from $node to $peer"
    done
  done
}
