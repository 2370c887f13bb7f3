# A partner's network that something other than Postern carries, and a grant that is checked on every axis.
apiVersion: postern.dev/v1alpha1
kind: NetworkBridge
metadata:
  name: partner-trusted
spec:
  peer: partner
  networkId: 019fab12-3456-7890-abcd-ef0123456789
  state: Active
---
apiVersion: postern.dev/v1alpha1
kind: FederationGrant
metadata:
  name: skill-migration
  namespace: acme
spec:
  peer: partner
  remoteSubject: ops@partner
  resourceKind: skill
  resourceId: skill-x
  permissionScopes: [read, migrate]
  nodeInstanceIds: [5b0c7e52-6f43-4a39-9d6e-0c2f6f1d7a10]
  sdwanNetworkIds: [019fab12-3456-7890-abcd-ef0123456789]
  sourceCidrs: ["fd00:abcd:1234::/48"]
