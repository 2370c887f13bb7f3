{{ include "postern.account" (list . "operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: postern-operator
  labels:
    {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [postern.dev]
    resources: [tenants, tenantegressrules, forwardingpolicies, wireguardpeers, networkbridges, federationgrants, nodereports]
    verbs: [list, watch]
  - apiGroups: [postern.dev]
    resources:
      - tenants/status
      - tenantegressrules/status
      - forwardingpolicies/status
      - wireguardpeers/status
      - networkbridges/status
      - federationgrants/status
    verbs: [update]
  - apiGroups: [postern.dev]
    resources: [plans, rosters]
    verbs: [list, watch, create, update, delete]
  - apiGroups: [postern.dev]
    resources: [allocations]
    verbs: [list, watch, create, delete]
  - apiGroups: [postern.dev]
    resources: [flowreports]
    verbs: [list, watch, delete]
  - apiGroups: [postern.dev]
    resources: [flowlogs]
    verbs: [get, create, update]
  # An admission policy narrows this to Postern's own Secrets.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create, patch]
  - apiGroups: [""]
    resources: [nodes, pods, services]
    verbs: [list, watch]
  # An admission policy narrows this to lifting the start-up taint.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [servicecidrs]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "postern.metadata" (list . "operator") | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [postern-operator]
    verbs: [get, patch]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [postern-gateway, postern-authz]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "postern.metadata" (list . "operator") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: postern-operator}
subjects:
  - {kind: ServiceAccount, name: postern-operator, namespace: {{ .Release.Namespace | quote }}}
