# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# The hosts of the local cluster and their addresses. The files in config/ and manifests/ repeat the fixed ones.

# Site 1 is a small cluster with ranges of its own, which can be bridged to site 0.
SITE=${CLUSTER_SITE:-0}
NODES=(web-1 db-1 cache-1 gateway-1)
((SITE == 0)) || NODES=(cache-1 gateway-1)
PODS=$((244 + SITE))
SERVICES=$((96 + SITE))
DRIVER=${CLUSTER_DRIVER:-local}
HOSTS=(outside)
[[ $DRIVER == kind ]] || HOSTS+=(control-plane "${NODES[@]}")

declare -A ROLE=([web-1]=web [db-1]=database [cache-1]=valkey [gateway-1]=gateway)
declare -A NUMBER=([outside]=1 [control-plane]=2 [web-1]=11 [db-1]=12 [cache-1]=13 [gateway-1]=14)

HAS_IPV6=true
POD_RANGES=10.$PODS.0.0/16,fd00:10:$PODS::/56
SERVICE_RANGES=10.$SERVICES.0.0/16,fd00:10:$SERVICES::/112
API_SERVICE=10.$SERVICES.0.1
DNS_SERVICE=10.$SERVICES.0.10

# Beyond the documentation ranges: parts of 10.0.0.0/8 for nested rules and for bridges, and the last unicast address.
OUTSIDE_RANGES=(192.0.2.0/24 198.51.100.0/24 2001:db8::/64 10.1.0.0/16 10.2.0.0/16 10.3.0.0/16 255.255.255.254/32)
OUTSIDE_DNS=198.51.100.53

# A host that is not named here is in subnet 0.
declare -A SUBNET=()

address4() { echo "172.30.${SUBNET[$1]:-0}.${NUMBER[$1]}"; }
address6() { echo "$(subnet6 "${SUBNET[$1]:-0}")${NUMBER[$1]}"; }
subnet6() { if (($1)); then echo "fc00:30:$1::"; else echo fc00:30::; fi; }
mac_address() { printf '02:00:00:00:00:%02x\n' "${NUMBER[$1]}"; }
pod_range4() { echo "10.$PODS.${NUMBER[$1]}.0/24"; }
pod_range6() { echo "fd00:10:$PODS:${NUMBER[$1]}::/64"; }

# in_each_family IPV4 IPV6: prints those that the cluster has, with a comma between.
in_each_family() { if $HAS_IPV6; then echo "$1,$2"; else echo "$1"; fi; }

# render FILE NODE: prints a file with the node's values in place of its @PLACEHOLDERS@.
render() {
  sed -e "s|@NODE@|$2|g" -e "s|@ROLE@|${ROLE[$2]}|g" -e "s|@PODS@|$PODS|g" -e "s|@SERVICES@|$SERVICES|g" \
    -e "s|@POD_RANGE4@|$(pod_range4 "$2")|g" -e "s|@POD_RANGE6@|$(pod_range6 "$2")|g" "$1"
}
