{{/* Each policy judges every user, so that a wrong name refuses writes and cannot turn the policy off. */}}
{{- $account := printf "system:serviceaccount:%s:postern" .Release.Namespace }}
{{- $policies := dict
  "postern-plans" (dict
    "operations" (list "CREATE" "UPDATE" "DELETE")
    "resources" (list "plans" "plans/*" "rosters" "rosters/*")
    "expression" (printf "request.userInfo.username == '%s-operator'" $account)
    "message" "only Postern's operator may write or delete Plans and Rosters")
  "postern-own-node" (dict
    "operations" (list "CREATE" "UPDATE")
    "resources" (list "nodereports" "nodereports/*")
    "expression" (printf "request.userInfo.username == '%s-node' && request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]) == [object.metadata.name]" $account)
    "message" "only the daemon on a node may write that node's report")
}}
{{- range $name, $policy := $policies }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels:
    {{- include "postern.labels" $ | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [postern.dev]
        apiVersions: ["*"]
        operations: {{ toJson $policy.operations }}
        resources: {{ toJson $policy.resources }}
  validations:
    - expression: {{ $policy.expression | quote }}
      message: {{ $policy.message | quote }}
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels:
    {{- include "postern.labels" $ | nindent 4 }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
