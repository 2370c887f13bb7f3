# The suite's four nodes. The driver relies on this order, from which kind names the containers.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
networking:
  ipFamily: dual
  podSubnet: 10.244.0.0/16,fd00:10:244::/56
  serviceSubnet: 10.96.0.0/16,fd00:10:96::/112
  dnsSearch: []
kubeadmConfigPatches:
  # As on the local cluster, a killed container is back in 2 seconds, and a dead node is noticed in 20.
  - |
    kind: KubeletConfiguration
    crashLoopBackOff: {maxContainerRestartPeriod: 2s}
    nodeLeaseDurationSeconds: 12
  # A busy machine must not cost the only controller manager or scheduler its lease.
  - |
    apiVersion: kubeadm.k8s.io/v1beta4
    kind: ClusterConfiguration
    etcd:
      local:
        extraArgs:
          - {name: unsafe-no-fsync, value: "true"}
    apiServer:
      # The tests are short of processor time, not of memory.
      extraEnvs:
        - {name: GOGC, value: "400"}
        - {name: GOMEMLIMIT, value: 4GiB}
    controllerManager:
      extraArgs:
        - {name: leader-elect, value: "false"}
        - {name: kube-api-qps, value: "100"}
        - {name: kube-api-burst, value: "200"}
        - {name: node-monitor-period, value: 2s}
        - {name: node-monitor-grace-period, value: 20s}
    scheduler:
      extraArgs:
        - {name: leader-elect, value: "false"}
nodes:
  - role: control-plane
    labels: {postern.dev/role: valkey}
    extraMounts: @MOUNTS:cache-1@
    kubeadmConfigPatches:
      - |
        kind: InitConfiguration
        nodeRegistration: {name: cache-1, taints: []}
  - role: worker
    labels: {postern.dev/role: web}
    extraMounts: @MOUNTS:web-1@
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration: {name: web-1}
  - role: worker
    labels: {postern.dev/role: database}
    extraMounts: @MOUNTS:db-1@
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration: {name: db-1}
  - role: worker
    labels: {postern.dev/role: gateway}
    extraMounts: @MOUNTS:gateway-1@
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration: {name: gateway-1}
