{{/* It acts as the operator, whose account alone may write Plans, and for its own life may also stop the operator. */}}
{{- define "postern.uninstallHook" -}}
{{ include "postern.metadata" (list . "uninstall") }}
annotations:
  helm.sh/hook: pre-delete
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- if .Values.cleanUpOnUninstall }}
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "postern.uninstallHook" . | nindent 2 }}
rules:
  - apiGroups: [apps]
    resources: [deployments/scale]
    resourceNames: [postern-operator]
    verbs: [patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "postern.uninstallHook" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: postern-uninstall}
subjects:
  - {kind: ServiceAccount, name: postern-operator, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "postern.uninstallHook" . | nindent 2 }}
    helm.sh/hook-weight: "1"
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
spec:
  activeDeadlineSeconds: 180
  backoffLimit: 2
  template:
    metadata:
      labels:
        {{- include "postern.labels" . | nindent 8 }}
        app.kubernetes.io/component: uninstall
      {{- include "postern.podAnnotations" (list . dict) | nindent 6 }}
    spec:
      restartPolicy: Never
      {{- include "postern.operatorPod" . | nindent 6 }}
      containers:
        - name: uninstall
          {{- include "postern.image" . | nindent 10 }}
          command: [/usr/local/bin/postern-operator]
          args:
            - --identity=postern-uninstall
            - --namespace={{ .Release.Namespace }}
            - --log-format=text
            {{- include "postern.daemonPlacementArgs" . | trim | nindent 12 }}
            - uninstall
          {{- include "postern.unprivileged" . | nindent 10 }}
{{- end }}
