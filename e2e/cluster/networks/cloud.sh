# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# The shapes of EKS in one network: no podCIDRs, pods' addresses in the cloud's own range, routes to pods that only a
# routing rule finds, and a second veth in each pod. The nodes are in two subnets behind a router, and the switch carries
# for each node only the addresses that it has assigned to that node.

HAS_POD_CIDRS=false
POD_RANGES=172.30.0.0/16,fc00:30::/64
SUBNET=([web-1]=1 [cache-1]=1)
ROUTER=3

pod_range4() { echo "172.30.${NUMBER[$1]}.0/24"; }
pod_range6() { echo "fc00:30::${NUMBER[$1]}:0/112"; }

# The outer namespace is the router.
set_up_switch() {
  local subnet switches=(switch switch-1) node
  echo 0 | tee /proc/sys/net/ipv4/conf/{all,default,switch}/{rp_filter,send_redirects} >/dev/null
  echo 0 | tee /proc/sys/net/ipv6/conf/{all,default,switch}/{accept_dad,disable_ipv6} >/dev/null
  echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding >/dev/null
  ip link set lo up
  ip link add switch-1 up type bridge mcast_snooping 0
  for subnet in 0 1; do
    # A bridge would otherwise change its hardware address as visitors come and go.
    ip link set "${switches[subnet]}" address "02:00:00:00:0$subnet:0$ROUTER"
    ip address add "172.30.$subnet.$ROUTER/24" dev "${switches[subnet]}"
    ip address add "$(subnet6 $subnet)$ROUTER/64" dev "${switches[subnet]}"
  done
  ip route add default via "$(address4 outside)"
  ip route add default via "$(address6 outside)"
  nft --file "$HARNESS/networks/config/cloud-fabric.nft"
  $HAS_IPV6 || nft 'insert rule bridge fabric prerouting ether type ip6 drop'
  for node in "${NODES[@]}"; do
    ip route add "$(pod_range4 "$node")" via "$(address4 "$node")"
    ip route add "$(pod_range6 "$node")" via "$(address6 "$node")"
    nft --file - <<RULES
add rule bridge fabric check iifname $node ip saddr != { $(address4 "$node"), $(pod_range4 "$node") } goto foreign
add rule bridge fabric check oifname $node ip daddr != { $(address4 "$node"), $(pod_range4 "$node") } goto foreign
add rule bridge fabric check iifname $node ip6 saddr != { $(address6 "$node"), $(pod_range6 "$node") } goto foreign
add rule bridge fabric check oifname $node ip6 daddr != { $(address6 "$node"), $(pod_range6 "$node") } goto foreign
RULES
  done
}

plug_in() { ip link set "$1" master "switch${SUBNET[$1]:+-1}"; }

add_routes() {
  local subnet=${SUBNET[$HOST]:-0} ranges=(default default)
  # Its default route would lead back to itself.
  [[ $HOST != outside ]] || ranges=(172.30.0.0/16 fc00:30::/32)
  ip route add "${ranges[0]}" via "172.30.$subnet.$ROUTER"
  $HAS_IPV6 || return 0
  ip route add "${ranges[1]}" via "$(subnet6 "$subnet")$ROUTER"
  local node
  # The pods' IPv6 addresses lie within subnet 0.
  for node in "${NODES[@]}"; do
    [[ $node == "$HOST" ]] || ip route add "$(pod_range6 "$node")" via "$(subnet6 "$subnet")$ROUTER"
  done
}

# The routes to pods are in table 100, which the plugin fills. A reverse-path check looks a route up as if for a packet
# of the node's own, so it misses them. The node's real packets find them by the mark that cloud.nft sets.
set_up_node_network() {
  local family edit=.
  for family in -4 -6; do
    ip "$family" rule add priority 512 not iif lo lookup 100
    ip "$family" rule add priority 513 fwmark 0x80/0x80 lookup 100
  done
  load_ruleset "$HARNESS/networks/config/cloud.nft"
  ln -s "$HARNESS/networks/plugins/cloud.sh" /run/cni/bin/cloud
  $HAS_IPV6 || edit='del(.plugins[0].ipam.ranges[1])'
  render "$HARNESS/networks/config/cloud.json" "$HOST" | jq "$edit" >/run/cni/net.d/10-pods.conflist
}
