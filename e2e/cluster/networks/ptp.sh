# shellcheck shell=bash
# A veth and a host route for each pod, as on kind.

set_up_node_network() {
  load_ruleset "$HARNESS/config/masquerade.nft"
  use_cni_config ptp.json
}
