#!/bin/bash
# Does on a node what kindnetd does, whose source is not served as a Go module: it configures the `ptp` plugin, routes
# to the other nodes' pods, and masquerades. It does not enforce NetworkPolicies.
set -euo pipefail

ACCOUNT=/var/run/secrets/kubernetes.io/serviceaccount
CONFIG=/etc/cni/net.d/10-kindnet.conflist

# Everything that leaves the node for anywhere but a pod is masqueraded, the node's own traffic too.
masquerade() {
  local range iptables jump=(POSTROUTING -m addrtype ! --dst-type LOCAL -j KIND-MASQ-AGENT)
  for range in ${POD_RANGES//,/ }; do
    iptables=iptables
    [[ $range != *:* ]] || iptables=ip6tables
    if $iptables -t nat -C "${jump[@]}" 2>/dev/null; then continue; fi
    $iptables-restore --noflush <<RULES
*nat
:KIND-MASQ-AGENT - [0:0]
-A KIND-MASQ-AGENT -d $range -j RETURN
-A KIND-MASQ-AGENT -j MASQUERADE
-A ${jump[*]}
COMMIT
RULES
  done
}

# configure_plugin RANGES: takes the node's pod ranges, with commas between them.
configure_plugin() {
  [[ ! -e $CONFIG ]] || return 0
  jq -n --arg ranges "$1" '($ranges | split(",")) as $ranges | {
    cniVersion: "0.3.1",
    name: "kindnet",
    plugins: [
      {
        type: "ptp",
        ipMasq: false,
        mtu: 1500,
        ipam: {
          type: "host-local",
          dataDir: "/run/cni-ipam-state",
          ranges: [$ranges[] | [{subnet: .}]],
          routes: [$ranges[] | {dst: (if contains(":") then "::/0" else "0.0.0.0/0" end)}]
        }
      },
      {type: "portmap", capabilities: {portMappings: true}}
    ]
  }' >$CONFIG.partial
  mv $CONFIG.partial $CONFIG
}

# add_routes RANGES ADDRESSES: routes each of another node's pod ranges to its address of the same family.
add_routes() {
  local range address
  for range in ${1//,/ }; do
    for address in ${2//,/ }; do
      if [[ $range == *:* && $address == *:* || $range == *.* && $address == *.* ]]; then
        ip route replace "$range" via "$address"
      fi
    done
  done
}

# Prints the name, pod ranges and addresses of every node, and then for 10 seconds those of each node that changes.
watch_nodes() {
  curl --silent --show-error --fail --no-buffer --connect-timeout 1 --max-time 15 \
    --cacert $ACCOUNT/ca.crt --header "Authorization: Bearer $(<$ACCOUNT/token)" \
    "https://$KUBERNETES_SERVICE_HOST:$KUBERNETES_SERVICE_PORT/api/v1/nodes?watch=true&timeoutSeconds=10" |
    jq --unbuffered --raw-output 'select(.type != "DELETED").object | select(.spec.podCIDRs) | [
      .metadata.name,
      (.spec.podCIDRs | join(",")),
      ([.status.addresses[]? | select(.type == "InternalIP").address] | join(","))
    ] | join(" ")'
}

while true; do
  masquerade
  watch_nodes | while read -r name ranges addresses; do
    if [[ $name == "$NODE" ]]; then configure_plugin "$ranges"; else add_routes "$ranges" "$addresses"; fi
  done || sleep 1
done
