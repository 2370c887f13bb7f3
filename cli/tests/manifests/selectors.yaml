# Three namespaces whose rules and policy go by labels and Services.
apiVersion: v1
kind: List
items:
  - {apiVersion: v1, kind: Namespace, metadata: {name: acme, labels: {tier: free}}}
  - {apiVersion: v1, kind: Namespace, metadata: {name: shop, labels: {team: data}}}
  - {apiVersion: v1, kind: Namespace, metadata: {name: trial}}
  - {apiVersion: v1, kind: Pod, metadata: {name: web, namespace: acme, labels: {app: web}}}
  - {apiVersion: v1, kind: Pod, metadata: {name: job, namespace: acme, labels: {app: job}}}
  - {apiVersion: v1, kind: Pod, metadata: {name: cache, namespace: shop, labels: {role: cache}}}
  - apiVersion: v1
    kind: Pod
    metadata: {name: ledger, namespace: shop, labels: {role: ledger}}
    status: {podIPs: [{ip: 10.244.2.7}]}
  - apiVersion: v1
    kind: Service
    metadata: {name: catalog, namespace: shop}
    spec: {clusterIP: 10.96.0.40, clusterIPs: [10.96.0.40], ports: [{name: http, port: 80}, {name: admin, port: 81}]}
  - apiVersion: discovery.k8s.io/v1
    kind: EndpointSlice
    metadata: {name: catalog-1, namespace: shop, labels: {kubernetes.io/service-name: catalog}}
    addressType: IPv4
    endpoints: [{addresses: [10.244.2.8]}]
    ports: [{name: http, port: 8080}, {name: admin, port: 8081}]
  - apiVersion: postern.dev/v1alpha1
    kind: TenantEgressRule
    metadata: {name: internet, namespace: acme}
    spec:
      podSelector: {matchLabels: {app: web}}
      cidrs: [192.0.2.0/24]
      except: [192.0.2.128/25]
      ports: [{protocol: TCP}, {protocol: ICMP}]
  - apiVersion: postern.dev/v1alpha1
    kind: TenantEgressRule
    metadata: {name: catalog, namespace: acme}
    spec: {services: [{namespace: shop, name: catalog}], ports: [{port: 80}]}
  - apiVersion: postern.dev/v1alpha1
    kind: TenantEgressRule
    metadata: {name: caches, namespace: acme}
    spec:
      pods: [{namespaceSelector: {matchLabels: {team: data}}, podSelector: {matchLabels: {role: cache}}}]
  - apiVersion: postern.dev/v1alpha1
    kind: TenantEgressRule
    metadata: {name: audit, namespace: trial}
    spec: {mode: Audit, defaultDeny: true}
  - apiVersion: postern.dev/v1alpha1
    kind: ForwardingPolicy
    metadata: {name: free-tier}
    spec:
      namespaceSelector: {matchLabels: {tier: free}}
      default: Allow
      rules:
        - {name: own-mail, action: Allow, target: {withinTenant: true}}
        - {name: no-mail, action: Deny, target: {ports: [{port: 25}]}}
