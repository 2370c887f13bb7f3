# A partner with one Active bridge, and what acme and bank grant it. It goes with cluster.yaml.
apiVersion: postern.dev/v1alpha1
kind: NetworkBridge
metadata: {name: partner-trusted}
spec:
  peer: partner
  networkId: net-1
  state: Active
  tunnel:
    publicKey: hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=
    remoteCidrs: [203.0.113.0/25]
    senders: [bank]
    ingress: [{namespace: acme, service: web}]
---
apiVersion: postern.dev/v1alpha1
kind: NetworkBridge
metadata: {name: partner-paused}
spec:
  peer: partner
  networkId: net-2
  state: Suspended
  tunnel:
    publicKey: 3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=
    remoteCidrs: [203.0.113.128/25]
    senders: [bank]
    ingress: [{namespace: acme, service: web}]
---
apiVersion: postern.dev/v1alpha1
kind: FederationGrant
metadata: {name: migration, namespace: acme}
spec:
  peer: partner
  remoteSubject: ops@partner
  resourceKind: skill
  resourceId: skill-x
  permissionScopes: [read, migrate]
  nodeInstanceIds: [node-a]
  sdwanNetworkIds: [net-1]
  sourceCidrs: [203.0.113.0/28]
---
apiVersion: postern.dev/v1alpha1
kind: FederationGrant
metadata: {name: ledger, namespace: bank}
spec:
  peer: partner
  remoteSubject: audit@partner
  resourceKind: Service
  resourceId: ledger
  permissionScopes: [read]
  sourceCidrs: [203.0.113.7]
---
apiVersion: postern.dev/v1alpha1
kind: FederationGrant
metadata: {name: wide, namespace: acme}
spec: {peer: friend, remoteSubject: root@friend, resourceKind: skill, permissionScopes: [admin]}
---
apiVersion: v1
kind: ConfigMap
metadata: {name: postern-authz, namespace: postern-system}
data:
  settings.yaml: |
    ipAllowlist: [203.0.113.0/24]
    routes:
      - {path: "/api/{namespace}/skills/{id}", kind: skill}
---
{apiVersion: v1, kind: Namespace, metadata: {name: other}}
