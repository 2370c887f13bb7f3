{{/* No policy has a match condition, in which a wrong user name would silently turn it off. */}}
{{- $values := include "postern.values" . | fromJson }}
{{- $account := printf "system:serviceaccount:%s:postern" .Release.Namespace }}
{{- $isOperator := printf "request.userInfo.username == '%s-operator'" $account }}
{{- $untouched := list }}
{{- range list "spec.?unschedulable" "spec.?podCIDR" "spec.?podCIDRs" "spec.?providerID" "metadata.?labels" "metadata.?annotations" "metadata.?finalizers" "metadata.?ownerReferences" }}
{{- $untouched = append $untouched (printf "object.%s == oldObject.%s" . .) }}
{{- end }}
{{- $policies := dict
  "postern-plans" (dict
    "operations" (list "CREATE" "UPDATE" "DELETE")
    "resources" (list "plans" "plans/*" "rosters" "rosters/*")
    "expression" $isOperator
    "message" "only Postern's operator may write or delete Plans and Rosters")
  "postern-allocations" (dict
    "operations" (list "UPDATE")
    "resources" (list "allocations" "allocations/*")
    "expression" "object.spec == oldObject.spec"
    "message" "an Allocation cannot be changed; a restore may create one")
  "postern-own-node" (dict
    "operations" (list "CREATE" "UPDATE")
    "resources" (list "nodereports" "nodereports/*" "flowreports" "flowreports/*")
    "expression" (printf "request.userInfo.username == '%s-node' && request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]) == [object.metadata.name]" $account)
    "message" "only the daemon on a node may write that node's report")
  "postern-taints" (dict
    "group" ""
    "operations" (list "UPDATE")
    "resources" (list "nodes")
    "expression" (printf "!(%s) || (object.spec.?taints.orValue([]) == oldObject.spec.?taints.orValue([]).filter(taint, taint.key != '%s') && %s)" $isOperator $values.node.startupTaint (join " && " $untouched))
    "message" "Postern's operator may only lift its own taint from a node")
  "postern-secrets" (dict
    "group" ""
    "operations" (list "CREATE" "UPDATE")
    "resources" (list "secrets")
    "expression" (printf "!(%s) || (object.type == 'postern.dev/credential' && (oldObject == null || oldObject.type == object.type)) || (oldObject == null && object.type == 'Opaque' && request.namespace == '%s')" $isOperator .Release.Namespace)
    "message" "a Secret of that name exists and is not Postern's")
}}
{{- if $values.node.podNamespaces }}
{{- $exempt := concat (list "kube-system" .Release.Namespace) .Values.exemptNamespaces }}
{{- $_ := set $policies "postern-required-plugin" (dict
  "group" ""
  "operations" (list "CREATE" "UPDATE")
  "resources" (list "pods" "pods/status")
  "expression" (printf "request.namespace in %s || object.metadata.?annotations.orValue({}).all(key, !key.startsWith('%s') || (oldObject != null && key in oldObject.metadata.?annotations.orValue({})))" (toJson $exempt) (include "postern.startsFirst" .))
  "message" "only a pod of an exempt namespace may start without Postern's daemon") }}
{{- $_ := set $policies "postern-endpoint-slices" (dict
  "group" "discovery.k8s.io"
  "operations" (list "CREATE" "UPDATE")
  "resources" (list "endpointslices")
  "expression" "object.metadata.?labels[?'endpointslice.kubernetes.io/managed-by'].orValue('') != 'endpointslice-controller.k8s.io' || authorizer.group('discovery.k8s.io').resource('endpointslices').check('update').allowed() || (oldObject != null && object.?endpoints == oldObject.?endpoints && object.metadata.?labels == oldObject.metadata.?labels)"
  "message" "only Kubernetes' own controller may list the endpoints of a slice that has its label") }}
{{- end }}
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
      - apiGroups: [{{ dig "group" "postern.dev" $policy | quote }}]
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
