apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata:
  name: {{ .Release.Namespace }}
spec:
  uid: {{ .Values.uid }}
{{- range $name, $spec := .Values.rules }}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace }}
spec: {{ toJson $spec }}
{{- end }}
