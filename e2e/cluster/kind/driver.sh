# shellcheck shell=bash source-path=SCRIPTDIR/..
# Puts kind's nodes in place of the local cluster's. The switch and `outside` stay, and are joined to Docker's bridge.

# Of the cluster, of its Docker network and of that network's bridge.
KIND_NAME=postern-kind
KIND_NODE_IMAGE=${KIND_NODE_IMAGE:-kindest/node:v1.37.0@sha256:a1ed56cfb0e7b93589bdf97c8cd566405a265939e3620fc4f5de89adff580ae5}
declare -A CONTAINER=([cache-1]=control-plane [web-1]=worker [db-1]=worker2 [gateway-1]=worker3)

source "$HARNESS/kind/sealed.sh"

docker() { with_engine docker "$@"; }

kind() {
  with_engine env KIND_EXPERIMENTAL_PROVIDER=docker KIND_EXPERIMENTAL_DOCKER_NETWORK=$KIND_NAME "$(tools_dir kind)/kind" "$@"
}

# Tells whether the machine's own Docker works and has the node image.
kind_is_possible() {
  docker info &>/dev/null && { docker image inspect "$KIND_NODE_IMAGE" || docker pull "$KIND_NODE_IMAGE"; } &>/dev/null
}

# on_each_node FUNCTION ARGUMENT...: calls a function for all nodes at once, with the node as its first argument.
on_each_node() {
  local node calls=() call
  for node in "${NODES[@]}"; do
    "$1" "$node" "${@:2}" &
    calls+=($!)
  done
  for call in "${calls[@]}"; do wait "$call"; done
}

start_kind() {
  local image=$KIND_NODE_IMAGE
  ((SITE == 0)) || die "kind has the four nodes of site 0 only: unset CLUSTER_SITE"
  "$ROOT/scripts/tools.sh" kind
  if ! kind_is_possible; then
    step "Docker does not run or cannot pull $image, so the cluster gets an engine and a node image of its own"
    start_engine
    add_node_image
    image=$SEALED_IMAGE
  fi
  touch "$STATE/run/kind"
  create_network
  kind_config >"$STATE/run/kind.yaml"
  kind create cluster --name "$KIND_NAME" --config "$STATE/run/kind.yaml" --image "$image" --kubeconfig "$STATE/kubeconfig"
  kubectl config set-cluster "kind-$KIND_NAME" --server "https://127.0.0.1:$(<"$STATE/run/port")" >/dev/null
  install "$HARNESS/kind/service.sh" "$STATE/service"

  on_each_node start_sidecar
  ln -s cache-1 "$STATE/run/control-plane"
  wait_for 60 kubectl get --raw /readyz || die "the API server cannot be reached"
  on_each_node attach_node
  replace_dns
}

# It has the local cluster's ranges, without the addresses of `outside` and the visitors, and no way to the internet.
create_network() {
  docker network create "$KIND_NAME" --ipv6 \
    --subnet 172.30.0.0/24 --ip-range 172.30.0.16/28 --gateway 172.30.0.30 \
    --subnet fc00:30::/64 --ip-range fc00:30::20/124 --gateway fc00:30::2e \
    --opt com.docker.network.bridge.name="$KIND_NAME" --opt com.docker.network.bridge.enable_ip_masquerade=false >/dev/null
  nsenter --net="$(engine_network)" \
    ip link add postern-outside up master "$KIND_NAME" type veth peer name docker netns "$(<"$STATE/run/switch/pid")"
  "$STATE/exec" switch ip link set docker up master switch
}

# Prints cluster.yaml with the folders that each node shares with this machine: its pods' logs, and the cached tools,
# among which are the proxies that the tests of the decision service mount from the node.
kind_config() {
  local config node mounts
  config=$(<"$HARNESS/kind/cluster.yaml")
  for node in "${NODES[@]}"; do
    mkdir -p "$STATE/run/$node" "$STATE/logs/$node/pods"
    mounts=$(jq -cn --arg tools "$CACHE/tools" --arg logs "$STATE/logs/$node/pods" '[
      {containerPath: "/var/log/pods", hostPath: $logs},
      {containerPath: $tools, hostPath: $tools, readOnly: true}
    ]')
    config=${config/"@MOUNTS:$node@"/"$mounts"}
  done
  echo "$config"
}

start_sidecar() {
  local node=$1 container=$KIND_NAME-${CONTAINER[$1]} namespaces
  namespaces=$(engine_proc)/$(docker inspect --format '{{.State.Pid}}' "$container")/ns
  env -i STATE="$STATE" HARNESS="$HARNESS" PATH="$PATH:/usr/sbin:/sbin" setsid --fork \
    nsenter --net="$namespaces/net" --pid="$namespaces/pid" --uts="$namespaces/uts" --ipc="$namespaces/ipc" \
    unshare --mount "$HARNESS/kind/sidecar.sh" "$node" </dev/null &>"$STATE/logs/$node/sidecar.log"
  wait_for 20 "$STATE/exec" "$node" true || die "cannot run commands on $node"
}

attach_node() {
  local node=$1 container=$KIND_NAME-${CONTAINER[$1]} control_plane=$KIND_NAME-control-plane api addresses ranges family
  kubectl wait node "$node" --for 'jsonpath={.spec.podCIDRs}' --timeout=60s >/dev/null
  read -ra addresses <<<"$(kubectl get node "$node" --output 'jsonpath={.status.addresses[?(@.type=="InternalIP")].address}')"
  read -ra ranges <<<"$(kubectl get node "$node" --output 'jsonpath={.spec.podCIDRs[*]}')"
  for family in 0 1; do "$STATE/exec" outside ip route replace "${ranges[family]}" via "${addresses[family]}"; done
  "$STATE/exec" "$node" ip route replace default via "$(address4 outside)"
  "$STATE/exec" "$node" ip -6 route replace default via "$(address6 outside)"
  render "$HARNESS/config/masquerade.nft" "$node" | "$STATE/exec" "$node" nft --file -
  # kind checks IPv4 sources on every link. Here only eth0 does, so that only Postern stops a pod that forges its own.
  "$STATE/exec" "$node" sysctl --quiet net.ipv4.conf.eth0.rp_filter=1 net.ipv4.conf.{all,default}.rp_filter=0
  # As on the local cluster, every refused datagram gets its ICMP error.
  "$STATE/exec" "$node" sysctl --quiet net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0
  # The kubelet and kube-proxy know the API server by a name that only Docker's resolver has. That one is replaced
  # here, and for pods that already run it is reached by NAT rules, which the tests flush.
  api=$(docker inspect --format '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' "$control_plane")
  docker exec "$container" sh -ec "
    echo $api $control_plane >>/etc/hosts
    echo nameserver $(address4 control-plane) >/etc/resolv.conf"
}

# The suite needs a DNS Service in both families, with no cache.
replace_dns() {
  local image
  image=$(kubectl --namespace kube-system get deployment coredns --output 'jsonpath={.spec.template.spec.containers[0].image}')
  render "$HARNESS/manifests/coredns.yaml" cache-1 | sed "s|postern-coredns:dev|$image|" |
    kubectl replace --force --filename - >/dev/null
  wait_for_dns
}

# The node's own ctr reads the archive directly. `kind load` would copy it through the engine, which is far slower.
import_image() {
  "$STATE/exec" "$1" nsenter --target 1 --mount env PATH=/usr/local/bin:/usr/bin \
    ctr --namespace k8s.io images import - <"$2" >/dev/null
}

load_into_kind() { on_each_node import_image "$1"; }

stop_kind() {
  # A sealed engine ends with the cluster's namespaces, and takes its containers with it.
  if ! is_sealed; then
    kind delete cluster --name "$KIND_NAME" --kubeconfig "$STATE/kubeconfig"
    if docker network inspect "$KIND_NAME" &>/dev/null; then docker network rm "$KIND_NAME" >/dev/null; fi
  fi
  rm "$STATE/run/kind"
}
