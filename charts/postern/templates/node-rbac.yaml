{{ include "postern.account" (list . "node") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: postern-node
  labels:
    {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [postern.dev]
    resources: [plans, rosters]
    verbs: [list, watch]
  # An admission policy narrows the writes to the daemon's own reports.
  - apiGroups: [postern.dev]
    resources: [nodereports]
    verbs: [list, watch, create, patch]
  - apiGroups: [postern.dev]
    resources: [flowreports]
    verbs: [create]
  - apiGroups: [""]
    resources: [nodes, pods, namespaces]
    verbs: [list, watch]
  {{- if (include "postern.values" . | fromJson).node.podNamespaces }}
  # Rules inside a pod cannot see where a Service leads.
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  {{- end }}
