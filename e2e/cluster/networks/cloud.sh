# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# The shapes of EKS in one network: no podCIDRs, pods' addresses in the nodes' own range, routes to pods that only a
# routing rule finds, and a second veth in each pod. The static routes between hosts stand in for the cloud's fabric.

HAS_POD_CIDRS=false
HOST_PREFIX4=16
POD_RANGES=172.30.0.0/16,fc00:30::/64

pod_range4() { echo "172.30.${NUMBER[$1]}.0/24"; }
pod_range6() { echo "fc00:30::${NUMBER[$1]}:0/112"; }

# The routes to pods are in table 100, which the plugin fills. A reverse-path check looks a route up as if for a packet
# of the node's own, so it misses them. The node's real packets find them by the mark that cloud.nft sets.
set_up_node_network() {
  local family
  for family in -4 -6; do
    ip "$family" rule add priority 512 not iif lo lookup 100
    ip "$family" rule add priority 513 fwmark 0x80/0x80 lookup 100
  done
  load_ruleset "$HARNESS/networks/config/cloud.nft"
  ln -s "$HARNESS/networks/plugins/cloud.sh" /run/cni/bin/cloud
  use_cni_config cloud.json
}
