#!/usr/bin/env bash
# Measures iperf3 from a laptop to the database node by three paths. `make bench-vpn` runs it on a fresh cluster.
#
#   reference   wireguard-go on the laptop, wireguard-go on the gateway node
#   gateway     wireguard-go on the laptop, Postern's userspace gateway
#   proxy       postern proxy on the laptop, Postern's userspace gateway
#
# Then it measures from the web node to the database node by two more.
#
#   pair        wireguard-go on both nodes
#   transit     Postern's userspace tunnel between nodes
#
# The paths take turns, so that a busy moment of the machine hits them alike, and each figure is a median.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"
source "$ROOT/e2e/cluster/lib/process.sh"
source "$ROOT/e2e/cluster/lib/topology.sh"

ROUNDS=${BENCH_ROUNDS:-3}
DURATION=${BENCH_SECONDS:-3}
LAPTOP=visitor-254
PORT=5201

on() { "$CLUSTER_DIR/exec" "$@"; }

# in_background HOST COMMAND...: runs a command until the calling shell ends.
in_background() { setpriv --pdeathsig KILL "$CLUSTER_DIR/exec" "$@" &>/dev/null & }

# wireguard HOST DEVICE: starts wireguard-go, also where the kernel has WireGuard, with the settings on standard input.
wireguard() {
  in_background "$1" wireguard-go --foreground "$2"
  wait_for 20 on "$1" test -S "/run/wireguard/$2.sock" || die "wireguard-go did not start on $1"
  on "$1" wg setconf "$2" /dev/stdin
  on "$1" ip link set "$2" up
}

use_userspace_gateway() {
  is_userspace() { [[ $(kubectl get nodereport gateway-1 --output 'jsonpath={.spec.wireguard}') == userspace ]]; }
  helm upgrade postern "$ROOT/charts/postern" --namespace postern-system --reuse-values --force-conflicts \
    --set gateway.wireguard=userspace >/dev/null
  kubectl --namespace postern-system rollout status --timeout=120s daemonsets >/dev/null
  wait_for 60 is_userspace || die "the gateway does not run userspace WireGuard"
}

create_tenant() {
  kubectl apply --filename=- >/dev/null <<YAML
{apiVersion: v1, kind: Namespace, metadata: {name: bench}}
---
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: bench}
spec:
  uid: 5000
  subscriptions: [{id: bench, modules: [wireguard]}]
  services: [{name: iperf, node: db-1, port: $PORT}]
YAML
  kubectl wait --for=condition=Ready --timeout=60s tenant/bench >/dev/null
}

# Like Postern's gateway, this one forwards to another node and translates the source.
connect_reference() {
  local gateway_key laptop_key
  gateway_key=$(wg genkey) laptop_key=$(wg genkey)
  wireguard gateway-1 reference <<CONF
[Interface]
PrivateKey = $gateway_key
ListenPort = 51900
[Peer]
PublicKey = $(wg pubkey <<<"$laptop_key")
AllowedIPs = fd00:be::2
CONF
  on gateway-1 ip route add fd00:be::2 dev reference
  on gateway-1 nft 'table ip6 bench { chain nat { type nat hook postrouting priority 0; iif reference masquerade; }; }'
  wireguard $LAPTOP reference <<CONF
[Interface]
PrivateKey = $laptop_key
[Peer]
PublicKey = $(wg pubkey <<<"$gateway_key")
Endpoint = $(address4 gateway-1):51900
AllowedIPs = ::/0
CONF
  on $LAPTOP ip address add fd00:be::2 dev reference
  on $LAPTOP ip route add "$(address6 db-1)" dev reference src fd00:be::2
}

connect_gateway() {
  local config
  config=$(postern peer create stock --namespace bench | grep -v ^Address)
  wireguard $LAPTOP postern <<<"$config"
  on $LAPTOP ip address add "$(kubectl -n bench get wireguardpeer/stock -o 'jsonpath={.status.address}')" dev postern
  on $LAPTOP ip route add "$DATABASE" dev postern
}

connect_proxy() {
  postern peer create rootless --namespace bench |
    on $LAPTOP sh -ec 'cat >/run/laptop.conf; XDG_CONFIG_HOME=/run postern import /run/laptop.conf' >/dev/null
  in_background $LAPTOP env XDG_CONFIG_HOME=/run postern proxy
}

connect_pair() {
  local nodes=(web-1 db-1) keys=("$(wg genkey)" "$(wg genkey)") own far
  for own in 0 1; do
    far=$((1 - own))
    wireguard "${nodes[own]}" pair <<CONF
[Interface]
PrivateKey = ${keys[own]}
ListenPort = 51901
[Peer]
PublicKey = $(wg pubkey <<<"${keys[far]}")
Endpoint = $(address4 "${nodes[far]}"):51901
AllowedIPs = fd00:bf::1$far
CONF
    on "${nodes[own]}" ip address add "fd00:bf::1$own/64" dev pair
  done
}

use_tunnel_between_nodes() {
  is_tunnelled() { [[ $(on web-1 ip route get "$DATABASE") == *transit0* ]] && on web-1 busybox ping -c1 -W1 "$DATABASE"; }
  helm upgrade postern "$ROOT/charts/postern" --namespace postern-system --reuse-values --force-conflicts \
    --set transit=wireguard >/dev/null
  wait_for 90 is_tunnelled || die "the nodes do not use the tunnel"
}

listens() { [[ -n $(on "$1" ss -Hltn sport $PORT) ]]; }

# measure PATH ADDRESS up|down [CLIENT]: prints one sample as JSON. A server of its own is never busy with the last client.
measure() {
  local reverse=() server
  [[ $3 == up ]] || reverse=(--reverse)
  in_background db-1 iperf3 --server --port $PORT
  server=$!
  wait_for 20 listens db-1 || die "iperf3 did not start"
  on "${4:-$LAPTOP}" timeout $((DURATION + 30)) iperf3 --json --time "$DURATION" --port $PORT --client "$2" "${reverse[@]}" |
    jq -c --arg path "$1" --arg direction "$3" \
      '{$path, $direction, mbits: ((.end.sum_received.bits_per_second // error(.error)) / 1e6)}'
  kill "$server"
  wait "$server" || true
  wait_for 20 eval '! listens db-1'
}

step "Connecting a laptop by three paths"
use_userspace_gateway
create_tenant
DATABASE=$(kubectl get tenant/bench --output 'jsonpath={.status.services[0].address}')
in_background switch "$ROOT/e2e/cluster/visitor.sh" "$CLUSTER_DIR" "${LAPTOP#visitor-}"
wait_for 20 on $LAPTOP true || die "the laptop did not start"
connect_reference
connect_gateway
connect_proxy
wait_for 20 listens $LAPTOP || die "postern proxy did not start"

step "Measuring: $ROUNDS rounds of $DURATION s for each path and direction"
samples=$(
  for _ in $(seq "$ROUNDS"); do
    for direction in up down; do
      measure reference "$(address6 db-1)" $direction || exit
      measure gateway "$DATABASE" $direction || exit
      measure proxy 127.0.0.1 $direction || exit
    done
  done
)

step "Measuring between two nodes"
use_tunnel_between_nodes
connect_pair
samples+=$(
  for _ in $(seq "$ROUNDS"); do
    for direction in up down; do
      measure pair fd00:bf::11 $direction web-1 || exit
      measure transit "$DATABASE" $direction web-1 || exit
    done
  done
)

jq -rs --arg profile "$PROFILE" --argjson cores "$(nproc)" '
  def median: sort | .[length / 2 | floor];
  def ratio(a; b): a / b * 100 | round / 100;
  def figures($direction):
    map(select(.direction == $direction)) | group_by(.path)
    | map({key: "\(.[0].path)_mbits", value: (map(.mbits) | median | . * 10 | round / 10)}) | from_entries
    | .gateway_ratio = ratio(.gateway_mbits; .reference_mbits) | .proxy_ratio = ratio(.proxy_mbits; .gateway_mbits)
    | .transit_ratio = ratio(.transit_mbits; .pair_mbits);
  {benchmark: "vpn", $profile, $cores, up: figures("up"), down: figures("down")}
  | (("up", "down") as $direction | .[$direction]
    | "\($direction): gateway \(.gateway_mbits) Mbit/s, \(.gateway_ratio) times a wireguard-go gateway (target 1.0);"
      + " proxy \(.proxy_mbits) Mbit/s, \(.proxy_ratio) times a wireguard-go client (target 0.5);"
      + " transit \(.transit_mbits) Mbit/s, \(.transit_ratio) times wireguard-go between the nodes (target 1.0)"),
    tojson' <<<"$samples"
