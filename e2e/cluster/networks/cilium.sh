# shellcheck shell=bash
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# Cilium with its chart's defaults: VXLAN, beside kube-proxy. The agent runs on each node, and needs no operator.

HAS_STATIC_ROUTES=false
CILIUM_HELM_FLAGS=()

prepare_network() {
  "$ROOT/scripts/packages.sh" cilium
  "$ROOT/scripts/tools.sh" cilium
}

set_up_node_network() {
  local cilium=$STATE/run/cilium
  # The agent writes these settings, which are the whole machine's.
  echo 1 | shadow /proc/sys/kernel/unprivileged_bpf_disabled
  echo 0 | shadow /proc/sys/kernel/timer_migration

  mount -t bpf bpf /sys/fs/bpf
  mkdir -p /var/lib/cilium/bin
  ln -s "$(command -v clang-19)" /var/lib/cilium/bin/clang
  ln -s "$cilium/bpf" /var/lib/cilium/bpf
  ln -s "$cilium/cilium-cni" /run/cni/bin/
  supervise_agent cilium-agent env K8S_NODE_NAME="$HOST" CILIUM_K8S_NAMESPACE=kube-system PATH="/var/lib/cilium/bin:$PATH" \
    "$cilium/cilium-agent" \
    --config-dir "$STATE/run/cilium-config" \
    --k8s-kubeconfig-path /run/cluster/pki/cilium.kubeconfig
}

# Creates the chart's ConfigMap, with a node's own paths, and writes it to a folder as the kubelet would.
configure_cilium() {
  local key value
  helm template cilium "$STATE/run/cilium/chart" --namespace kube-system --show-only templates/cilium-configmap.yaml \
    --values "$HARNESS/networks/config/cilium.yaml" "${CILIUM_HELM_FLAGS[@]}" |
    sed -e 's|/host/etc/cni/|/run/cni/|' -e 's|/host/proc|/proc|' | kubectl create --filename - >/dev/null
  mkdir "$STATE/run/cilium-config"
  kubectl --namespace kube-system get configmap cilium-config --output json |
    jq -r '.data | to_entries[] | "\(.key) \(.value)"' |
    while read -r key value; do printf %s "$value" >"$STATE/run/cilium-config/$key"; done
}

install_network() {
  local node
  step "Starting Cilium"
  ln -s "$(tools_dir cilium)" "$STATE/run/cilium"
  create_agent_kubeconfig cilium
  kubectl create --recursive --filename "$STATE/run/cilium/crds" >/dev/null
  configure_cilium
  for node in "${NODES[@]}"; do "$STATE/service" start "$node" cilium-agent; done
  # The agent writes its CNI configuration once it is ready.
  for node in "${NODES[@]}"; do
    wait_for 300 "$STATE/exec" "$node" test -e /run/cni/net.d/05-cilium.conflist || die "Cilium did not start on $node"
  done
}
