{{/* GKE admits a pod of a critical class outside kube-system only if a quota covers it. This one is never reached. */}}
{{- $values := include "postern.values" . | fromJson }}
{{- if $values.criticalPodsQuota }}
apiVersion: v1
kind: ResourceQuota
metadata:
  name: postern-critical-pods
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "postern.labels" . | nindent 4 }}
spec:
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
{{- end }}
