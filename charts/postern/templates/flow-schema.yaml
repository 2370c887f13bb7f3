{{/* Service accounts share one priority level. When every daemon lists at once, the leader must still renew its lease. */}}
{{- $values := include "postern.values" . | fromJson }}
{{- if $values.operator.flowSchema }}
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: FlowSchema
metadata:
  name: postern-leader-election
  labels:
    {{- include "postern.labels" . | nindent 4 }}
spec:
  priorityLevelConfiguration: {name: leader-election}
  # As Kubernetes' own workload-leader-election, which covers only kube-system's accounts.
  matchingPrecedence: 200
  distinguisherMethod: {type: ByUser}
  rules:
    - subjects:
        - kind: ServiceAccount
          serviceAccount: {name: postern-operator, namespace: {{ .Release.Namespace | quote }}}
      resourceRules:
        - apiGroups: [coordination.k8s.io]
          resources: [leases]
          namespaces: [{{ .Release.Namespace | quote }}]
          verbs: [get, create, patch]
{{- end }}
