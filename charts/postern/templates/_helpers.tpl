{{/* A cluster has one Postern, so names do not depend on the release's. */}}

{{- define "postern.labels" -}}
app.kubernetes.io/name: postern
app.kubernetes.io/instance: {{ .Release.Name }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the component's name. */}}
{{- define "postern.selector" -}}
app.kubernetes.io/name: postern
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes the root and the component's name. */}}
{{- define "postern.metadata" -}}
{{- $root := index . 0 -}}
name: postern-{{ index . 1 }}
namespace: {{ $root.Release.Namespace }}
labels:
  {{- include "postern.labels" $root | nindent 2 }}
  app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{/* What every container has. Takes the root, the component's name and its port. */}}
{{- define "postern.container" -}}
{{- $root := index . 0 -}}
name: {{ index . 1 }}
{{ include "postern.image" $root }}
command: [/usr/local/bin/postern-{{ index . 1 }}]
ports:
  - {name: metrics, containerPort: {{ index . 2 }}}
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
resources: {{ toJson (index $root.Values (index . 1)).resources }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* Takes the root and the port. */}}
{{- define "postern.processArgs" -}}
- --log-format={{ (index . 0).Values.logFormat }}
- {{ printf "--log-level=%s" (index . 0).Values.logLevel | quote }}
- "--listen=[::]:{{ index . 1 }}"
{{- end }}

{{/* A ServiceAccount and its ClusterRole's binding. Takes the root and the component's name. */}}
{{- define "postern.account" -}}
{{- $root := index . 0 -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "postern.metadata" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: postern-{{ index . 1 }}
  labels:
    {{- include "postern.labels" $root | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: postern-{{ index . 1 }}}
subjects:
  - {kind: ServiceAccount, name: postern-{{ index . 1 }}, namespace: {{ $root.Release.Namespace | quote }}}
{{- end }}

{{- define "postern.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (default .Chart.AppVersion .Values.image.tag) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{- define "postern.unprivileged" -}}
securityContext:
  runAsNonRoot: true
  runAsUser: 65534
  runAsGroup: 65534
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Takes a component's own selector. The image is for Linux only. */}}
{{- define "postern.nodeSelector" -}}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") (. | default dict) | toJson }}
{{- end }}

{{/* Tells the operator which nodes get no daemon, so that it does not wait for them. Takes the root. */}}
{{- define "postern.daemonPlacementArgs" -}}
{{- $values := include "postern.values" . | fromJson }}
{{- range $key, $value := $values.node.nodeSelector }}
- {{ printf "--node-selector=%s=%s" $key $value | quote }}
{{- end }}
{{- range $key, $leftOut := $values.node.leaveOut }}
{{- range $leftOut }}
- {{ printf "--leave-out=%s=%s" $key . | quote }}
{{- end }}
{{- end }}
{{- end }}

{{/* Where, and as whom, a pod of the operator runs. */}}
{{- define "postern.operatorPod" -}}
{{- $values := include "postern.values" . | fromJson -}}
serviceAccountName: postern-operator
priorityClassName: {{ .Values.operator.priorityClassName | quote }}
{{- with .Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{ include "postern.nodeSelector" .Values.operator.nodeSelector }}
{{- /* If every node starts with the taint, the operator must run on one to lift it. */}}
tolerations: {{ append .Values.operator.tolerations (dict "key" $values.node.startupTaint "operator" "Exists") | toJson }}
{{- end }}

{{/* The annotation by which a pod starts while a runtime that requires Postern's NRI plugin does not have it. */}}
{{- define "postern.startsFirst" -}}
starts-without-daemon.postern.dev
{{- end }}

{{/* A pod's annotations. Takes the root, and those that the values give it. */}}
{{- define "postern.podAnnotations" -}}
{{- $root := index . 0 }}
{{- $annotations := deepCopy (index . 1 | default dict) }}
{{- if (include "postern.values" $root | fromJson).node.podNamespaces }}
{{- $_ := set $annotations (include "postern.startsFirst" $root) "true" }}
{{- end }}
{{- with $annotations -}}
annotations: {{ toJson . }}
{{- end }}
{{- end }}
