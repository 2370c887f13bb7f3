{{- $tls := .Values.authz.tls }}
{{- if and $tls.clientCASecret (not $tls.secret) }}
{{- fail "authz.tls.clientCASecret needs authz.tls.secret" }}
{{- end }}
{{- /* A replica of release 0.2.0 would refuse the field, so it is written only when it is set. */ -}}
{{- $settings := .Values.authz.settings }}
{{- if kindIs "invalid" $settings.overwrittenHeaders }}
{{- $settings = omit $settings "overwrittenHeaders" }}
{{- end }}
{{- /* The pods carry no checksum of this: they read it again when it changes. */ -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "postern.metadata" (list . "authz") | nindent 2 }}
data:
  settings.yaml: |
    {{- toYaml $settings | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "postern.metadata" (list . "authz") | nindent 2 }}
spec:
  selector:
    {{- include "postern.selector" "authz" | nindent 4 }}
  ipFamilyPolicy: PreferDualStack
  ports:
    - {name: decisions, port: 8181, targetPort: 8181, appProtocol: {{ if $tls.secret }}https{{ else }}http{{ end }}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "postern.metadata" (list . "authz") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "postern.selector" "authz" | nindent 6 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "postern.metadata" (list . "authz") | nindent 2 }}
spec:
  replicas: {{ .Values.authz.replicas }}
  selector:
    matchLabels:
      {{- include "postern.selector" "authz" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "postern.labels" . | nindent 8 }}
        app.kubernetes.io/component: authz
      {{- include "postern.podAnnotations" (list . .Values.authz.podAnnotations) | nindent 6 }}
    spec:
      serviceAccountName: postern-authz
      priorityClassName: {{ .Values.authz.priorityClassName | quote }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      {{- include "postern.nodeSelector" .Values.authz.nodeSelector | nindent 6 }}
      {{- with .Values.authz.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "postern.selector" "authz" | nindent 14 }}
      containers:
        - {{- include "postern.container" (list . "authz" 8080) | nindent 10 }}
          args:
            {{- include "postern.processArgs" (list . 8080) | nindent 12 }}
            - --client-timeout={{ .Values.authz.clientTimeoutSeconds }}
            - --max-connections={{ .Values.authz.maxConnections }}
            {{- if $tls.secret }}
            - --tls-cert=/etc/postern/tls/tls.crt
            - --tls-key=/etc/postern/tls/tls.key
            {{- end }}
            {{- if $tls.clientCASecret }}
            - --client-ca=/etc/postern/clients/ca.crt
            {{- end }}
          # It serves until the nodes have taken it out of the Service.
          lifecycle:
            preStop: {sleep: {seconds: 2}}
          volumeMounts:
            - {name: settings, mountPath: /etc/postern/settings, readOnly: true}
            - {name: key, mountPath: /etc/postern/key, readOnly: true}
            {{- if $tls.secret }}
            - {name: tls, mountPath: /etc/postern/tls, readOnly: true}
            {{- end }}
            {{- if $tls.clientCASecret }}
            - {name: clients, mountPath: /etc/postern/clients, readOnly: true}
            {{- end }}
          {{- include "postern.unprivileged" . | nindent 10 }}
      volumes:
        - {name: settings, configMap: {name: postern-authz}}
        # The operator makes this Secret, and the pods wait for it.
        - {name: key, secret: {secretName: postern-authz}}
        {{- with $tls.secret }}
        - {name: tls, secret: {secretName: {{ quote . }}}}
        {{- end }}
        {{- with $tls.clientCASecret }}
        - {name: clients, secret: {secretName: {{ quote . }}, items: [{key: ca.crt, path: ca.crt}]}}
        {{- end }}
