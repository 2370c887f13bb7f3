{{- $values := include "postern.values" . | fromJson -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "postern.metadata" (list . "operator") | nindent 2 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels:
      {{- include "postern.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "postern.labels" . | nindent 8 }}
        app.kubernetes.io/component: operator
      {{- include "postern.podAnnotations" (list . .Values.operator.podAnnotations) | nindent 6 }}
    spec:
      {{- include "postern.operatorPod" . | nindent 6 }}
      # The leader moves the bridges off a gateway that is lost, and must not be lost with it.
      affinity:
        nodeAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions:
                  - {key: postern.dev/role, operator: NotIn, values: [gateway]}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "postern.selector" "operator" | nindent 14 }}
      containers:
        - {{- include "postern.container" (list . "operator" 8080) | nindent 10 }}
          args:
            {{- include "postern.processArgs" (list . 8080) | nindent 12 }}
            - --namespace={{ .Release.Namespace }}
            - --dns-service={{ .Values.dns.service }}
            {{- range .Values.dns.resolvers }}
            - {{ printf "--resolver=%s" . | quote }}
            {{- end }}
            {{- range $values.dns.extraResolvers }}
            - {{ printf "--extra-resolver=%s" . | quote }}
            {{- end }}
            - --startup-taint={{ $values.node.startupTaint }}
            {{- include "postern.daemonPlacementArgs" . | trim | nindent 12 }}
            {{- range .Values.exemptNamespaces }}
            - --exempt-namespace={{ . }}
            {{- end }}
            {{- range .Values.podCIDRs }}
            - --pod-cidr={{ . }}
            {{- end }}
            - {{ printf "--cluster-id=%s" .Values.clusterId | quote }}
            {{- range $name, $most := .Values.limits }}
            - --max-{{ trimSuffix "PerTenant" $name }}-per-tenant={{ int $most }}
            {{- end }}
            - --transit={{ $values.transit }}
            - --transit-port={{ int $values.transitPort }}
            - --gateway-ipv4-pool={{ .Values.gateway.ipv4Pool }}
            {{- range $name := list "gateway" "federation" }}
            - --{{ $name }}-port={{ (index $.Values $name).port }}
            {{- with (index $.Values $name).endpoint }}
            - {{ printf "--%s-endpoint=%s" $name . | quote }}
            {{- end }}
            {{- end }}
          env:
            - name: POSTERN_POD_NAME
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.name}}
          {{- include "postern.unprivileged" . | nindent 10 }}
