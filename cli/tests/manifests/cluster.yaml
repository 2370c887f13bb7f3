# A small cluster for the tests of `explain`, `check` and `graph`.
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: acme}
spec:
  uid: 5000
  scopes: ["tier:gold"]
  subscriptions: [{id: sub_1, modules: [wireguard]}]
  services: [{name: mysql, node: db-1, port: 3306}]
status:
  services: [{name: mysql, address: "fd00:6d16:101::1388", port: 3306}]
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: cdn, namespace: acme}
spec: {cidr: 192.0.2.0/24}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: payments, namespace: acme}
spec:
  cidrs: [10.244.2.9]
  hosts: ["*.pay.example"]
  ports: [{port: 8443, protocol: TCP}]
---
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: guardrails}
spec:
  default: Allow
  rules:
    - {name: billing-mails, action: Allow, principals: ["serviceaccount:acme/billing"], target: {ports: [{port: 25}]}}
    - {name: no-smtp, action: Deny, target: {ports: [{port: 25}]}}
    - {name: control, action: Allow, transports: [WebTransport], target: {hosts: ["alknet-*"]}}
    - {name: only-control, action: Deny, transports: [WebTransport]}
---
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: trial}
spec: {appliesTo: ["tier:gold"], mode: Audit, default: Deny}
---
apiVersion: postern.dev/v1alpha1
kind: WireGuardPeer
metadata: {name: laptop, namespace: acme}
spec: {publicKey: 3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=}
---
apiVersion: postern.dev/v1alpha1
kind: WireGuardPeer
metadata: {name: lost, namespace: acme}
spec: {publicKey: hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=, suspended: true}
---
apiVersion: v1
kind: List
items:
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: billing, namespace: acme}
    spec: {template: {spec: {serviceAccountName: billing, containers: [{name: main}]}}}
  - apiVersion: v1
    kind: Pod
    metadata: {name: web, namespace: acme}
    spec: {containers: [{name: main}]}
    status: {podIPs: [{ip: 10.244.1.5}]}
  - apiVersion: v1
    kind: Service
    metadata: {name: web, namespace: acme, labels: {postern.dev/expose: "true"}}
    spec: {clusterIP: 10.96.0.20, ports: [{port: 80}]}
  - apiVersion: discovery.k8s.io/v1
    kind: EndpointSlice
    metadata: {name: web-1, namespace: acme, labels: {kubernetes.io/service-name: web}}
    addressType: IPv4
    ports: [{port: 8080}]
    endpoints: [{addresses: [10.244.1.5]}]
  - apiVersion: v1
    kind: Service
    metadata: {name: ledger, namespace: bank}
    spec: {clusterIP: 10.96.0.30, ports: [{name: https, port: 443}]}
  - apiVersion: discovery.k8s.io/v1
    kind: EndpointSlice
    metadata: {name: ledger-1, namespace: bank, labels: {kubernetes.io/service-name: ledger}}
    addressType: IPv4
    ports: [{name: https, port: 8443}]
    endpoints:
      - {addresses: [10.244.2.9]}
      - {addresses: [10.244.2.10]}
      - {addresses: [10.244.2.11], conditions: {ready: false}}
---
{apiVersion: v1, kind: Namespace, metadata: {name: other}}
