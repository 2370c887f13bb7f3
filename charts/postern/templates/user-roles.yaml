{{/*
Roles for people. Only reading is added to Kubernetes' own view, edit and admin roles: whoever can write or delete a
tenant's rules can lift its restrictions.
*/}}
{{- $scopes := dict "network" (list "tenantegressrules") "wireguard" (list "wireguardpeers") "federation" (list "networkbridges" "federationgrants") }}
{{- $levels := dict "read" (list "get" "list" "watch") "write" (list "get" "list" "watch" "create" "update" "patch") "delete" (list "get" "list" "watch" "delete" "deletecollection") }}
{{- range $scope, $resources := $scopes }}
{{- range $level, $verbs := $levels }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: postern-{{ $scope }}-{{ $level }}
  labels:
    {{- include "postern.labels" $ | nindent 4 }}
    {{- if eq $level "read" }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - apiGroups: [postern.dev]
    resources: {{ toJson $resources }}
    verbs: {{ toJson $verbs }}
  {{- if eq $scope "network" }}
  # Nobody but the operator writes what `postern suggest` goes by.
  - apiGroups: [postern.dev]
    resources: [flowlogs]
    verbs: {{ toJson (without $verbs "create" "update" "patch") }}
  {{- end }}
{{- end }}
{{- end }}
---
{{- /* With a ClusterRoleBinding to this, a tenant's `postern explain` covers every layer. It shows all tenants' names. */}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: postern-explain
  labels:
    {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [postern.dev]
    resources: [tenants, forwardingpolicies, networkbridges]
    verbs: [list]
  - apiGroups: [postern.dev]
    resources: [plans, rosters]
    resourceNames: [cluster, cluster.addresses]
    verbs: [get]
