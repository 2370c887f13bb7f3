#!/usr/bin/env bash
# The CNI plugin that follows `ptp` in the network `redirect`. It adds tc filters to the pod's host-side veth.
set -euo pipefail

add() {
  local config link next_hop ranges range
  config=$(cat)
  read -r link next_hop ranges < <(jq -r '[.prevResult.interfaces[0].name, .nextHop, .ranges[]] | join(" ")' <<<"$config")

  # A redirected frame keeps its Ethernet header, so the pod must already address it to the next hop.
  ip link set "$link" address "$next_hop"
  nsenter --net="${CNI_NETNS:?}" ip neighbour flush all
  {
    echo "qdisc add dev $link ingress"
    for range in $ranges; do
      if [[ $range == *:* ]]; then
        echo "filter add dev $link ingress priority 6 protocol ipv6 u32 match ip6 dst $range action mirred egress redirect dev eth0"
      else
        echo "filter add dev $link ingress priority 4 protocol ip u32 match ip dst $range action mirred egress redirect dev eth0"
      fi
    done
  } | tc -batch -

  jq '.prevResult.interfaces[0].mac = .nextHop | .prevResult' <<<"$config"
}

# The filters go away with the link, so there is nothing to delete.
case ${CNI_COMMAND:?} in
  ADD) add ;;
  VERSION) echo '{"cniVersion": "0.4.0", "supportedVersions": ["0.4.0"]}' ;;
esac
