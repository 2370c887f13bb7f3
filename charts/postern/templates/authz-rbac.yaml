{{ include "postern.account" (list . "authz") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: postern-authz
  labels:
    {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [postern.dev]
    resources: [federationgrants, networkbridges, forwardingpolicies, rosters]
    verbs: [list, watch]
