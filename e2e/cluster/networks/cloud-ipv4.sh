# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# `cloud` with IPv4 alone: no host, pod or Service has an IPv6 address, and the switch drops every IPv6 frame.

# shellcheck source=e2e/cluster/networks/cloud.sh
source "$HARNESS/networks/cloud.sh"

HAS_IPV6=false
POD_RANGES=${POD_RANGES%,*}
SERVICE_RANGES=${SERVICE_RANGES%,*}
