image:
  # Where you pushed the image that the Dockerfile or `make image` builds.
  repository: postern
  # Empty: the chart's appVersion.
  tag: ""
  # As in a pod's spec.
  pullPolicy: IfNotPresent
# As in a pod's spec.
imagePullSecrets: []

# The private addresses fd00:HASH::/32 are made from it. Changing it changes every one of them.
clusterId: postern

# How private addresses and bridges get from node to node. auto: directly where the nodes' network carries them, else
# through WireGuard. Or direct, or wireguard.
transit: auto
# The UDP port of that tunnel, which nodes must be able to reach on each other.
transitPort: 51822

# json or text.
logFormat: json
# A level, or a filter such as "info,kube=debug".
logLevel: info

# Namespaces that are never subjects, besides kube-system and Postern's own.
exemptNamespaces: []

# While any restriction exists, a new pod opens no connection until its node knows its tenant.
holdUnclassifiedPods: true
# Never needed. A link that sends from these ranges is held until it is known as a pod's, and no bridge may claim them.
podCIDRs: []

# `helm uninstall` has every node remove Postern's rules, devices and routes. Without it they stay as they are.
cleanUpOnUninstall: true

# A ResourceQuota for the critical priority classes, without which GKE refuses Postern's pods.
criticalPodsQuota: true

# Past these, the youngest objects are InvalidSpec. Lowering one cuts off nothing that has its Secret already.
limits:
  # How many WireGuardPeers one tenant can have.
  peersPerTenant: 1000
  # How many FederationGrants one tenant can have.
  grantsPerTenant: 1000

monitoring:
  # A ServiceMonitor over all of Postern's pods, and its Service. It needs the Prometheus Operator.
  serviceMonitor: false
  # A PrometheusRule with the alerts of monitoring/alerts.yaml. It needs the Prometheus Operator.
  alerts: false
  # A ConfigMap with monitoring/dashboard.json, labelled for Grafana's sidecar.
  dashboard: false
  # Further labels on these three, by which your Prometheus or Grafana selects them.
  labels: {}

dns:
  # The cluster's DNS is found from what the kubelet gives pods. This Service counts as well, if it exists.
  service: kube-system/kube-dns
  # The DNS servers that every caller may ask. Empty: the cluster's DNS, and those of each node's /etc/resolv.conf.
  resolvers: []
  # Further DNS servers that every caller may ask, besides those that are found or that dns.resolvers lists.
  extraResolvers: []
  # How long past its TTL a learnt address stays open.
  graceSeconds: 30
  # How many pairs of name and address one tenant can have on one node.
  maxAddressesPerTenant: 4096
  # How many DNS answers a second one node learns from for a tenant's pods, and how many for its user. Further look-ups
  # open nothing.
  maxAnswersPerSecond: 5000

gateway:
  # The HOST:PORT that VPN clients dial. Empty: the first gateway node's address, on the port below.
  endpoint: ""
  # The UDP port of the VPN on gateway nodes.
  port: 51820
  # Where peers' IPv4 addresses come from. Changing it changes every peer's.
  ipv4Pool: 10.250.0.0/16
  # For every tunnel, on every node. auto: the kernel's WireGuard where it exists, else the daemon's own. Or kernel, or
  # userspace.
  wireguard: auto

federation:
  # The HOST:PORT that the other side of a bridge dials. Empty: the address of the gateway node that holds it.
  endpoint: ""
  # The UDP port of the bridges' tunnel on gateway nodes.
  port: 51821

# The decision service: the Service postern-authz, port 8181.
authz:
  # How many pods.
  replicas: 2
  # These apply without a restart, once the kubelet has updated the mounted ConfigMap.
  settings:
    # The proxies whose X-Forwarded-For, X-Sdwan-Network and calling instance count. Empty: nobody's do.
    trustedProxies: []
    # Which entry of X-Forwarded-For is the client: rightmost-untrusted or leftmost.
    forwardedFor: rightmost-untrusted
    # The clients that may make federated requests. Empty: all.
    ipAllowlist: []
    # Where the client's method and path are: forwarded-headers (Traefik, nginx, ingress-nginx) or request-line (Envoy).
    originalRequest: forwarded-headers
    # Which of X-Calling-Instance, X-Sdwan-Network and Ssl-Client-Cert your proxy overwrites. null: it depends on the proxy.
    overwrittenHeaders: null
    instance:
      # header: X-Calling-Instance. traefik, nginx or envoy: the client certificate, as that proxy forwards it.
      from: header
      # What comes before the instance in a certificate's URI SAN.
      uriPrefix: powernode://instance/
    # What each path of your API asks for. The first match decides, and a request with no match is refused.
    # Without a scope, GET, HEAD and OPTIONS need read, and other methods need write.
    routes:
      - {path: "/federation/{namespace}/{kind}/{id}/migrate/**", scope: migrate}
      - {path: "/federation/{namespace}/{kind}/{id}/admin/**", scope: admin}
      - {path: "/federation/{namespace}/{kind}/{id}/**"}
      - {path: "/federation/{namespace}/{kind}"}
  tls:
    # A Secret with tls.crt and tls.key. Empty: plain HTTP.
    secret: ""
    # A Secret whose ca.crt must have signed the certificate of each caller. Empty: callers need none.
    clientCASecret: ""
  # How long a caller may idle, or take over a handshake, a request or reading an answer.
  clientTimeoutSeconds: 10
  # For each replica.
  maxConnections: 2048
  resources:
    # As in a container's resources, to which you can add limits.
    requests: {cpu: 20m, memory: 32Mi}
  # As in a pod's spec.
  nodeSelector: {}
  # As in a pod's spec.
  tolerations: []
  # As in a pod's spec.
  priorityClassName: system-cluster-critical
  # Added to each pod.
  podAnnotations: {}

operator:
  # How many pods.
  replicas: 2
  # A FlowSchema that gives the leader's lease the API priority level leader-election, apart from the daemons' requests.
  flowSchema: true
  resources:
    # As in a container's resources, to which you can add limits.
    requests: {cpu: 20m, memory: 64Mi}
  # As in a pod's spec.
  nodeSelector: {}
  # As in a pod's spec.
  tolerations: []
  # As in a pod's spec.
  priorityClassName: system-cluster-critical
  # Added to each pod.
  podAnnotations: {}

node:
  # The port on each node for /healthz, /readyz and /metrics.
  port: 9642
  # The number of the netfilter queue, and of the first of three log groups. Nothing else on a node may use them.
  netfilterChannel: 9642
  # Have the kernel (6.9 and later) refuse others' changes to Postern's tables. Unlocked tables are repaired instead.
  lockTables: true
  # Let the daemon switch on IPv6 and forwarding where private addresses or a tunnel need them.
  setSysctls: false
  # The folder whose results/ is the container runtime's CNI cache. Empty: pods are known only from the API, and later.
  cniCacheDir: /var/lib/cni
  # You vouch that the tc and XDP programs on pods' links only observe or drop. Otherwise they make a rule NotEnforced.
  trustLinkPrograms: false
  # Put rules inside the pods whose packets bypass the node, as on Cilium. The daemon then gets SYS_ADMIN and the NRI socket.
  podNamespaces: false
  # With podNamespaces, the folder in which the container runtime keeps pods' network namespaces.
  netnsDir: /var/run/netns
  # With podNamespaces, the container runtime's NRI socket.
  nriSocket: /var/run/nri/nri.sock
  # Only Linux nodes with all of these labels get a daemon. A rule whose tenant has a pod elsewhere is NotEnforced.
  nodeSelector: {}
  # A node with one of these values of a label gets no daemon either. An empty list takes a default away.
  leaveOut: {eks.amazonaws.com/compute-type: [fargate], type: [virtual-kubelet]}
  # The key of the taint that the operator lifts from a node once that node enforces.
  startupTaint: postern.dev/unenforced
  # As in a container's securityContext. An empty string takes a default away.
  seLinuxOptions: {type: spc_t, level: s0}
  apiServer:
    # A name or address in the API server's certificate, so that the daemon needs no kube-proxy. Empty: its Service.
    host: ""
    # The API server's port on that host.
    port: 6443
  # How many daemons an upgrade replaces at once. Their rules stay in force meanwhile.
  maxUnavailable: 25%
  resources:
    # As in a container's resources, to which you can add limits.
    requests: {cpu: 10m, memory: 32Mi}
  # As in a pod's spec.
  priorityClassName: system-node-critical
  # Added to each pod.
  podAnnotations: {}
