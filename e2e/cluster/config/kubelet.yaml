apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication:
  x509: {clientCAFile: /run/cluster/pki/ca.crt}
tlsCertFile: /run/cluster/pki/@NODE@.crt
tlsPrivateKeyFile: /run/cluster/pki/@NODE@.key
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
clusterDomain: cluster.local
clusterDNS: [10.@SERVICES@.0.10]
resolvConf: /etc/resolv.conf
# A benchmark has 110 beside Postern's own.
maxPods: 120

# The lease is renewed four times in this period, which lets the controller notice a dead node in 20 seconds.
nodeLeaseDurationSeconds: 12
crashLoopBackOff: {maxContainerRestartPeriod: 2s}

# Take the machine as it is, and change nothing on it.
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
maxOpenFiles: 20000
makeIPTablesUtilChains: false
volumePluginDir: /var/lib/volume-plugins

# An image that is collected cannot be pulled again, and the machine's free space is not the node's concern.
imageGCHighThresholdPercent: 100
localStorageCapacityIsolation: false
evictionHard:
  memory.available: 0%
  nodefs.available: 0%
  nodefs.inodesFree: 0%
  imagefs.available: 0%
