#!/usr/bin/env bash
# The CNI plugin that follows `ptp` in the network `macvlan`. Its addresses are the pod's own, four ranges further on.
set -euo pipefail

add() {
  local config ipv4 ipv6 hop4 hop6 ranges range pods
  config=$(cat)
  jq .prevResult <<<"$config"
  [[ ${CNI_ARGS:-} != *K8S_POD_NAMESPACE=*-system* ]] || return 0
  read -r ipv4 ipv6 hop4 hop6 ranges < <(jq -r '[.prevResult.ips[].address, .nextHops[], .ranges[]] | join(" ")' <<<"$config")
  IFS=. read -r _ pods _ <<<"$ipv4"

  ip link add link eth0 name net1 netns "${CNI_NETNS:?}" type macvlan mode bridge
  {
    echo "link set net1 up"
    ipv4=${ipv4%/*} ipv6=${ipv6%/*}
    echo "address add ${ipv4/.$pods./.$((pods + 4)).}/32 dev net1"
    echo "address add ${ipv6/:$pods:/:$((pods + 4)):}/128 dev net1 nodad"
    for range in $ranges; do
      if [[ $range == *:* ]]; then
        echo "route add $range via $hop6 dev net1 onlink"
      else
        echo "route add $range via $hop4 dev net1 onlink"
      fi
    done
  } | nsenter --net="$CNI_NETNS" ip -batch -
}

# The link goes away with the namespace, so there is nothing to delete.
case ${CNI_COMMAND:?} in
  ADD) add ;;
  VERSION) echo '{"cniVersion": "0.4.0", "supportedVersions": ["0.4.0"]}' ;;
esac
