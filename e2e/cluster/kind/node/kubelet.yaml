# Take the machine as it is, as the local cluster's kubelets do.
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
failCgroupV1: false
oomScoreAdj: 0
maxOpenFiles: 20000
