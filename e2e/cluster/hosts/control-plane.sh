#!/usr/bin/env bash
# etcd, the API server, the controllers, the scheduler, and the resolver that the hosts use.
set -euo pipefail
source "$(dirname "$0")/boot.sh"

boot
pki=/run/cluster/pki
# The tests are short of processor time, not of memory.
export GOGC=400 GOMEMLIMIT=4GiB

supervise etcd etcd --data-dir /var/lib/etcd --unsafe-no-fsync --log-level warn

supervise kube-apiserver kube-apiserver \
  --etcd-servers http://127.0.0.1:2379 \
  --advertise-address "$(address4 control-plane)" \
  --service-cluster-ip-range "$SERVICE_RANGES" \
  --authorization-mode Node,RBAC \
  --enable-admission-plugins NodeRestriction \
  --allow-privileged \
  --client-ca-file $pki/ca.crt \
  --tls-cert-file $pki/kube-apiserver.crt \
  --tls-private-key-file $pki/kube-apiserver.key \
  --kubelet-certificate-authority $pki/ca.crt \
  --kubelet-client-certificate $pki/admin.crt \
  --kubelet-client-key $pki/admin.key \
  --kubelet-preferred-address-types InternalIP \
  --service-account-issuer https://kubernetes.default.svc.cluster.local \
  --service-account-key-file $pki/service-accounts.key \
  --service-account-signing-key-file $pki/service-accounts.key

supervise relay socat UNIX-LISTEN:api.sock,fork,unlink-early,backlog=128 TCP4:127.0.0.1:6443,nodelay
supervise resolver coredns -conf "$HARNESS/config/resolver.Corefile"

wait_for 300 test -e "$STATE/run/nodes-exist"

supervise kube-controller-manager kube-controller-manager \
  --kubeconfig $pki/kube-controller-manager.kubeconfig \
  --leader-elect=false \
  --secure-port 0 \
  --use-service-account-credentials \
  --service-account-private-key-file $pki/service-accounts.key \
  --root-ca-file $pki/ca.crt \
  --flex-volume-plugin-dir /var/lib/volume-plugins \
  --kube-api-qps 100 \
  --kube-api-burst 200 \
  --node-monitor-period 2s \
  --node-monitor-grace-period 20s

supervise kube-scheduler kube-scheduler \
  --kubeconfig $pki/kube-scheduler.kubeconfig \
  --leader-elect=false \
  --secure-port 0

wait
