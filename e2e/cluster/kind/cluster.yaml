# The suite's four nodes. The driver relies on this order, from which kind names the containers.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
networking:
  ipFamily: dual
  podSubnet: 10.244.0.0/16,fd00:10:244::/56
  serviceSubnet: 10.96.0.0/16,fd00:10:96::/112
  dnsSearch: []
kubeadmConfigPatches:
  # As on the local cluster, a killed container is back in 2 seconds.
  - |
    kind: KubeletConfiguration
    crashLoopBackOff: {maxContainerRestartPeriod: 2s}
nodes:
  - role: control-plane
    labels: {postern.dev/role: valkey}
    kubeadmConfigPatches:
      - |
        kind: InitConfiguration
        nodeRegistration: {name: cache-1, taints: []}
  - role: worker
    labels: {postern.dev/role: web}
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration: {name: web-1}
  - role: worker
    labels: {postern.dev/role: database}
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration: {name: db-1}
  - role: worker
    labels: {postern.dev/role: gateway}
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration: {name: gateway-1}
