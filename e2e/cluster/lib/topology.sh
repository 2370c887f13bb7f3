# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# The hosts of the local cluster and their addresses. The files in config/ and manifests/ repeat the fixed ones.

NODES=(web-1 db-1 cache-1 gateway-1)
HOSTS=(outside control-plane "${NODES[@]}")

declare -A ROLE=([web-1]=web [db-1]=database [cache-1]=valkey [gateway-1]=gateway)
declare -A NUMBER=([outside]=1 [control-plane]=2 [web-1]=11 [db-1]=12 [cache-1]=13 [gateway-1]=14)

POD_RANGES=10.244.0.0/16,fd00:10:244::/56
SERVICE_RANGES=10.96.0.0/16,fd00:10:96::/112
API_SERVICE=10.96.0.1
DNS_SERVICE=10.96.0.10

# Beyond the documentation ranges: two parts of 10.0.0.0/8 for nested rules, and the last unicast address.
OUTSIDE_RANGES=(192.0.2.0/24 198.51.100.0/24 2001:db8::/64 10.1.0.0/16 10.2.0.0/16 255.255.255.254/32)
OUTSIDE_DNS=198.51.100.53

address4() { echo "172.30.0.${NUMBER[$1]}"; }
address6() { echo "fc00:30::${NUMBER[$1]}"; }
pod_range4() { echo "10.244.${NUMBER[$1]}.0/24"; }
pod_range6() { echo "fd00:10:244:${NUMBER[$1]}::/64"; }

# render FILE NODE: prints a file with the node's values in place of its @PLACEHOLDERS@.
render() {
  sed -e "s|@NODE@|$2|g" -e "s|@ROLE@|${ROLE[$2]}|g" \
    -e "s|@POD_RANGE4@|$(pod_range4 "$2")|g" -e "s|@POD_RANGE6@|$(pod_range6 "$2")|g" "$1"
}
