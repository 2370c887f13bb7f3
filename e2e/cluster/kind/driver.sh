# shellcheck shell=bash
# Puts kind's nodes in place of the local cluster's. The switch and `outside` stay, and are joined to Docker's bridge.

# Of the cluster, of its Docker network and of that network's bridge.
KIND_NAME=postern-kind
KIND_NODE_IMAGE=${KIND_NODE_IMAGE:-kindest/node:v1.37.0@sha256:a1ed56cfb0e7b93589bdf97c8cd566405a265939e3620fc4f5de89adff580ae5}
declare -A CONTAINER=([cache-1]=control-plane [web-1]=worker [db-1]=worker2 [gateway-1]=worker3)

kind() { KIND_EXPERIMENTAL_PROVIDER=docker KIND_EXPERIMENTAL_DOCKER_NETWORK=$KIND_NAME "$(tools_dir kind)/kind" "$@"; }

kind_is_possible() {
  docker info &>/dev/null && { docker image inspect "$KIND_NODE_IMAGE" || docker pull "$KIND_NODE_IMAGE"; } &>/dev/null
}

start_kind() {
  local node
  "$ROOT/scripts/tools.sh" kind
  touch "$STATE/run/kind"
  # The local cluster's ranges, without the addresses of `outside` and the visitors, and with no way to the internet.
  docker network create "$KIND_NAME" --ipv6 \
    --subnet 172.30.0.0/24 --ip-range 172.30.0.16/28 --gateway 172.30.0.30 \
    --subnet fc00:30::/64 --ip-range fc00:30::20/124 --gateway fc00:30::2e \
    --opt com.docker.network.bridge.name="$KIND_NAME" --opt com.docker.network.bridge.enable_ip_masquerade=false >/dev/null
  kind create cluster --name "$KIND_NAME" --config "$HARNESS/kind/cluster.yaml" --image "$KIND_NODE_IMAGE" \
    --kubeconfig "$STATE/kubeconfig" --wait 3m
  install "$HARNESS/kind/service.sh" "$STATE/service"

  ip link add postern-outside up master "$KIND_NAME" type veth peer name docker netns "$(<"$STATE/run/switch/pid")"
  "$STATE/exec" switch ip link set docker up master switch
  for node in "${NODES[@]}"; do attach_node "$node"; done
  ln -s cache-1 "$STATE/run/control-plane"
  replace_dns
}

attach_node() {
  local node=$1 container=$KIND_NAME-${CONTAINER[$1]} addresses ranges family proxies
  mkdir -p "$STATE/run/$node" "$STATE/logs/$node"
  echo "$container" >"$STATE/run/$node/container"
  env -i STATE="$STATE" HARNESS="$HARNESS" PATH="$PATH:/usr/sbin:/sbin" setsid --fork \
    nsenter --target "$(docker inspect --format '{{.State.Pid}}' "$container")" --net --pid --uts --ipc \
    unshare --mount "$HARNESS/kind/sidecar.sh" "$node" </dev/null &>"$STATE/logs/$node/sidecar.log"
  wait_for 20 "$STATE/exec" "$node" ctr version || die "cannot run commands on $node"

  read -ra addresses <<<"$(kubectl get node "$node" --output 'jsonpath={.status.addresses[?(@.type=="InternalIP")].address}')"
  read -ra ranges <<<"$(kubectl get node "$node" --output 'jsonpath={.spec.podCIDRs[*]}')"
  for family in 0 1; do "$STATE/exec" outside ip route replace "${ranges[family]}" via "${addresses[family]}"; done
  "$STATE/exec" "$node" ip route replace default via "$(address4 outside)"
  "$STATE/exec" "$node" ip -6 route replace default via "$(address6 outside)"
  render "$HARNESS/config/masquerade.nft" "$node" | "$STATE/exec" "$node" nft --file -
  docker exec "$container" sh -c "echo nameserver $(address4 control-plane) >/etc/resolv.conf"
  # The tests of the decision service mount this folder from the node.
  proxies=$("$ROOT/scripts/proxies.sh")
  docker exec "$container" mkdir -p "$proxies"
  docker cp --quiet "$proxies/." "$container:$proxies"
}

# The suite needs a DNS Service in both families, with no cache.
replace_dns() {
  local image
  image=$(kubectl --namespace kube-system get deployment coredns --output 'jsonpath={.spec.template.spec.containers[0].image}')
  render "$HARNESS/manifests/coredns.yaml" cache-1 | sed "s|postern-coredns:dev|$image|" |
    kubectl replace --force --filename - >/dev/null
  wait_for_dns
}

load_into_kind() { kind load image-archive "$1" --name "$KIND_NAME"; }

stop_kind() {
  kind delete cluster --name "$KIND_NAME" --kubeconfig "$STATE/kubeconfig"
  docker network rm --force "$KIND_NAME" >/dev/null
  rm "$STATE/run/kind"
}
