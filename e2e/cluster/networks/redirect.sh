# shellcheck shell=bash
# As `ptp`, but tc hands what a pod sends to the ranges of `outside` straight to eth0, as an eBPF network would.
# The node's netfilter hooks see none of those packets, so they are not masqueraded either.

set_up_node_network() {
  load_ruleset "$HARNESS/config/masquerade.nft"
  # Conntrack sees only the answers and calls some invalid. With this setting kube-proxy's iptables mode keeps them.
  echo 1 >/proc/sys/net/netfilter/nf_conntrack_tcp_be_liberal
  ln -s "$HARNESS/networks/plugins/redirect.sh" /run/cni/bin/redirect
  render "$HARNESS/networks/config/ptp.json" "$HOST" |
    jq --arg mac "$(mac_address outside)" '.plugins += [{type: "redirect", nextHop: $mac, ranges: $ARGS.positional}]' \
      --args "${OUTSIDE_RANGES[@]}" >/run/cni/net.d/10-pods.conflist
}
