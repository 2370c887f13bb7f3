#!/usr/bin/env bash
# The CNI plugin of the network `cloud`. It gives a pod two veths, and reports only the first.
set -euo pipefail

ipam=${CNI_PATH:?}/host-local
primary=eni${CNI_CONTAINERID:0:11}
secondary=veth${CNI_CONTAINERID:0:11}

# Prints a locally administered hardware address for one of the pod's four link ends.
mac() { echo "$1:${CNI_CONTAINERID:0:2}:${CNI_CONTAINERID:2:2}:${CNI_CONTAINERID:4:2}:${CNI_CONTAINERID:6:2}:${CNI_CONTAINERID:8:2}"; }

add() {
  local lease address4 address6 hidden_address
  # A plugin reports an error on its standard output.
  lease=$("$ipam") || { echo "$lease" && exit 1; }
  read -r address4 address6 < <(jq -r '[.ips[].address | split("/")[0]] | join(" ")' <<<"$lease")
  hidden_address=169.254.172.${address4##*.}

  ip -batch - <<HOST
link add $primary address $(mac 02) up type veth peer name $CNI_IFNAME address $(mac 06) netns $CNI_NETNS
link add $secondary address $(mac 0a) up type veth peer name eth1 address $(mac 0e) netns $CNI_NETNS
route replace $address4 dev $primary table 100
route replace $hidden_address dev $secondary table 100
${address6:+address add fe80::1/64 dev $primary nodad
route replace $address6 dev $primary table 100}
HOST

  # No link has the IPv4 gateways' addresses, so the pod is told their hardware addresses.
  nsenter --net="$CNI_NETNS" ip -batch - <<POD
link set $CNI_IFNAME up
address add $address4/32 dev $CNI_IFNAME
neighbour add 169.254.1.1 lladdr $(mac 02) dev $CNI_IFNAME
route add 0.0.0.0/0 via 169.254.1.1 dev $CNI_IFNAME onlink
link set eth1 up
address add $hidden_address/32 dev eth1
neighbour add 169.254.172.1 lladdr $(mac 0a) dev eth1
route add 10.2.0.0/16 via 169.254.172.1 dev eth1 onlink
${address6:+address add $address6/128 dev $CNI_IFNAME nodad
neighbour add fe80::1 lladdr $(mac 02) dev $CNI_IFNAME
route add ::/0 via fe80::1 dev $CNI_IFNAME}
POD

  local ips='{"version": "4", "interface": 1, "address": "'$address4'/32"}'
  [[ -z $address6 ]] || ips+=', {"version": "6", "interface": 1, "address": "'$address6'/128"}'
  cat <<RESULT
{
  "cniVersion": "0.4.0",
  "interfaces": [{"name": "$primary"}, {"name": "$CNI_IFNAME", "mac": "$(mac 06)", "sandbox": "$CNI_NETNS"}],
  "ips": [$ips]
}
RESULT
}

# The runtime may ask more than once, and after the pod's namespace has gone.
delete() {
  local link
  for link in "$primary" "$secondary"; do
    [[ ! -e /sys/class/net/$link ]] || ip link delete "$link"
  done
  "$ipam"
}

case $CNI_COMMAND in
  ADD) add ;;
  DEL) delete ;;
  *) "$ipam" ;;
esac
