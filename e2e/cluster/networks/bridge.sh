# shellcheck shell=bash
# The pods of a node share the bridge cni0, which is their gateway.

prepare_network() { check_bridge_netfilter; }

set_up_node_network() {
  enable_bridge_netfilter
  load_ruleset "$HARNESS/config/masquerade.nft"
  use_cni_config bridge.json
}
