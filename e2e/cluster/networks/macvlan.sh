# shellcheck shell=bash
# As `ptp`, but each pod outside Postern's and the system's namespaces has a second interface, as Multus would give it: a
# macvlan on the node's link, by which it reaches the ranges of `outside`. The node sees none of those packets.

set_up_node_network() {
  load_ruleset "$HARNESS/config/masquerade.nft"
  ln -s "$HARNESS/networks/plugins/second-link.sh" /run/cni/bin/second-link
  render "$HARNESS/networks/config/ptp.json" "$HOST" |
    jq --arg ipv4 "$(address4 outside)" --arg ipv6 "$(address6 outside)" \
      '.plugins += [{type: "second-link", nextHops: [$ipv4, $ipv6], ranges: $ARGS.positional}]' \
      --args "${OUTSIDE_RANGES[@]}" >/run/cni/net.d/10-pods.conflist
}

install_network() {
  "$STATE/exec" outside ip route add "10.$((PODS + 4)).0.0/16" dev eth0
  "$STATE/exec" outside ip route add "fd00:10:$((PODS + 4))::/56" dev eth0
}
