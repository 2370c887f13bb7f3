#!/usr/bin/env bash
# A Kubernetes node: containerd, the kubelet and kube-proxy.
set -euo pipefail
source "$(dirname "$0")/boot.sh"

boot
vacate_root_cgroup
mount --make-rshared /
pki=/run/cluster/pki

# The kubelet rewrites these settings, which are the whole machine's, unless they already read as it wants.
echo 1 | shadow /proc/sys/vm/overcommit_memory
echo 0 | shadow /proc/sys/vm/panic_on_oom
echo 10 | shadow /proc/sys/kernel/panic
echo 1 | shadow /proc/sys/kernel/panic_on_oops
echo 1000000 | shadow /proc/sys/kernel/keys/root_maxkeys
echo 25000000 | shadow /proc/sys/kernel/keys/root_maxbytes

echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding >/dev/null
# A node sends a pod one ICMP error a second, after a burst of six. A test that waits for a Service spends those.
echo 0 | tee /proc/sys/net/ipv4/icmp_ratelimit /proc/sys/net/ipv6/icmp/ratelimit >/dev/null
mkdir -p /run/cni/{bin,net.d}
ln -s "$CNI_DIR"/* /run/cni/bin/
set_up_node_network

render "$HARNESS/config/kubelet.yaml" "$HOST" >/run/kubelet.yaml

cp "$HARNESS/config/containerd.toml" /run/containerd.toml
if $POD_NAMESPACES; then cat "$HARNESS/config/required-plugin.toml" >>/run/containerd.toml; fi
supervise containerd containerd --config /run/containerd.toml

wait_for 300 test -e "$STATE/run/nodes-exist"

supervise kubelet kubelet \
  --config /run/kubelet.yaml \
  --kubeconfig "$pki/$HOST.kubeconfig" \
  --node-ip "$(in_each_family "$(address4 "$HOST")" "$(address6 "$HOST")")"

if $HAS_KUBE_PROXY; then
  # A zero keeps kube-proxy from changing the setting, some of which are the whole machine's.
  supervise kube-proxy kube-proxy \
    --kubeconfig $pki/kube-proxy.kubeconfig \
    --proxy-mode "$KUBE_PROXY_MODE" \
    --cluster-cidr "$POD_RANGES" \
    --conntrack-max-per-core 0 \
    --conntrack-tcp-timeout-established 0 \
    --conntrack-tcp-timeout-close-wait 0 \
    --oom-score-adj 0
fi

wait
