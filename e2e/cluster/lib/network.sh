# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# The pod network that $NETWORK names. Each is a file in networks/, which replaces some of the defaults below.

NETWORK=${NETWORK:-ptp}
NETWORKS=(ptp bridge cloud cloud-ipv4 redirect macvlan flannel cilium cilium-bpf)
# With `true`, Postern has node.podNamespaces, containerd requires its plugin, and the nodes have no roles.
POD_NAMESPACES=${POD_NAMESPACES:-false}

# Whether the Node objects have podCIDRs.
HAS_POD_CIDRS=true
# Whether a node reaches the other nodes' pods by static routes. Other hosts always do.
HAS_STATIC_ROUTES=true
HAS_KUBE_PROXY=true

# Runs on the machine before the cluster starts, to build or check what the network needs.
prepare_network() { :; }

# Runs in the outer namespaces, before any host is plugged in.
set_up_switch() { :; }

# plug_in HOST: runs there too, and connects the outer end of a host's link.
plug_in() { ip link set "$1" master switch; }

# Runs on each host once it has its addresses.
add_routes() {
  local node
  if [[ $HOST != outside ]]; then
    ip route add default via "$(address4 outside)"
    ip route add default via "$(address6 outside)"
  fi
  $HAS_STATIC_ROUTES || [[ -z ${ROLE[$HOST]:-} ]] || return 0
  for node in "${NODES[@]}"; do
    [[ $node != "$HOST" ]] || continue
    ip route add "$(pod_range4 "$node")" via "$(address4 "$node")"
    ip route add "$(pod_range6 "$node")" via "$(address6 "$node")"
  done
}

# Runs on each node before containerd starts.
set_up_node_network() { :; }

# Runs on the machine once the API server has the Nodes, and returns when pods can be started.
install_network() { :; }

# use_cni_config FILE: makes a file of networks/config this node's CNI configuration.
use_cni_config() { render "$HARNESS/networks/config/$1" "$HOST" >/run/cni/net.d/10-pods.conflist; }

# load_ruleset FILE: loads an nftables file on this node.
load_ruleset() { render "$1" "$HOST" | nft --file -; }

check_bridge_netfilter() {
  [[ -e /proc/sys/net/bridge ]] || die "NETWORK=$NETWORK needs br_netfilter: run 'modprobe br_netfilter'"
}

# Without this, a Service's answer from a pod on the same bridge would not be translated back.
enable_bridge_netfilter() { echo 1 | tee /proc/sys/net/bridge/bridge-nf-call-ip{,6}tables >/dev/null; }

# supervise_agent NAME COMMAND...: like `supervise`, but the program waits for `STATE/service start`.
supervise_agent() {
  touch "$RUN/$1.held" "/var/log/$1.log"
  supervise "$@"
}

# create_agent_kubeconfig NAME: gives a network's agents an administrator's rights, in pki/NAME.kubeconfig.
create_agent_kubeconfig() {
  issue "$1" "/O=system:masters/CN=$1"
  kubeconfig "$1" "https://$(address4 control-plane):6443" >"$STATE/pki/$1.kubeconfig"
}

if [[ $NETWORK == *" "* || " ${NETWORKS[*]} " != *" $NETWORK "* ]]; then
  echo "error: there is no network named '$NETWORK': set NETWORK to one of ${NETWORKS[*]}" >&2
  exit 2
fi
# shellcheck source=/dev/null
source "$HARNESS/networks/$NETWORK.sh"
