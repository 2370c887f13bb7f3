image:
  # Where you pushed the image that the Dockerfile or `make image` builds.
  repository: postern
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The private addresses fd00:HASH::/32 are made from it. Changing it changes every one of them.
clusterId: postern

# json or text.
logFormat: json
# A level, or a filter such as "info,kube=debug".
logLevel: info

# Namespaces that are never subjects, besides kube-system and Postern's own.
exemptNamespaces: []

# While any restriction exists, a new pod opens no connection until its node knows its tenant.
holdUnclassifiedPods: true
# The ranges that pods' addresses come from, for a CNI that does not use the Nodes' podCIDRs.
podCIDRs: []

dns:
  # The Service of the cluster's DNS.
  service: kube-system/kube-dns
  # The DNS servers that every caller may ask. Empty: the cluster's DNS, and those of each node's /etc/resolv.conf.
  resolvers: []
  # How long past its TTL a learnt address stays open.
  graceSeconds: 30
  # How many pairs of name and address one tenant can have on one node.
  maxAddressesPerTenant: 4096

gateway:
  # The HOST:PORT that VPN clients dial. Empty: the first gateway node's address, on the port below.
  endpoint: ""
  # The UDP port of the VPN on gateway nodes.
  port: 51820
  # Where peers' IPv4 addresses come from. Changing it changes every peer's.
  ipv4Pool: 10.250.0.0/16
  # auto: the kernel's WireGuard where it exists, else the daemon's own. Or kernel, or userspace.
  wireguard: auto

federation:
  # The HOST:PORT that the other side of a bridge dials. Empty: the address of the gateway node that holds it.
  endpoint: ""
  # The UDP port of the bridges' tunnel on gateway nodes.
  port: 51821

operator:
  replicas: 2
  resources:
    requests: {cpu: 20m, memory: 64Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: system-cluster-critical
  podAnnotations: {}

node:
  # The port on each node for /healthz, /readyz and /metrics.
  port: 9642
  # The number of the netfilter log group, and of the first of two queues. Nothing else on a node may use them.
  netfilterChannel: 9642
  # Have the kernel (6.9 and later) refuse others' changes to Postern's tables. Unlocked tables are repaired instead.
  lockTables: true
  # Let the daemon switch on IPv6 and forwarding where private addresses or a tunnel need them.
  setSysctls: false
  # How many daemons an upgrade replaces at once. Their rules stay in force meanwhile.
  maxUnavailable: 25%
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  priorityClassName: system-node-critical
  podAnnotations: {}
