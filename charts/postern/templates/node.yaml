apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "postern.metadata" (list . "node") | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "postern.selector" "node" | nindent 6 }}
  updateStrategy:
    # The old daemon must let go of the tables before the new one can claim them.
    rollingUpdate: {maxSurge: 0, maxUnavailable: {{ .Values.node.maxUnavailable }}}
  template:
    metadata:
      labels:
        {{- include "postern.labels" . | nindent 8 }}
        app.kubernetes.io/component: node
      {{- with .Values.node.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: postern-node
      priorityClassName: {{ .Values.node.priorityClassName | quote }}
      hostNetwork: true
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      # A tenant's pod can land on any node, so every node enforces.
      tolerations:
        - operator: Exists
      containers:
        - {{- include "postern.container" (list . "node" .Values.node.port) | nindent 10 }}
          args:
            {{- include "postern.processArgs" (list . .Values.node.port) | nindent 12 }}
            - --hold-unclassified-pods={{ .Values.holdUnclassifiedPods }}
            - --lock-tables={{ .Values.node.lockTables }}
            - --netfilter-channel={{ .Values.node.netfilterChannel }}
            - --dns-grace-seconds={{ .Values.dns.graceSeconds }}
            - --dns-max-addresses-per-tenant={{ .Values.dns.maxAddressesPerTenant }}
            {{- if not .Values.dns.resolvers }}
            - --resolv-conf=/host/resolv.conf
            {{- end }}
            {{- range .Values.podCIDRs }}
            - --pod-cidr={{ . }}
            {{- end }}
          env:
            - name: POSTERN_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: POSTERN_POD_UID
              valueFrom: {fieldRef: {fieldPath: metadata.uid}}
          securityContext:
            # A container that is not root is given no capability.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: state, mountPath: /run/postern}
            {{- if not .Values.dns.resolvers }}
            - {name: resolv-conf, mountPath: /host/resolv.conf, readOnly: true}
            {{- end }}
      volumes:
        - name: state
          hostPath: {path: /run/postern, type: DirectoryOrCreate}
        {{- if not .Values.dns.resolvers }}
        - name: resolv-conf
          hostPath: {path: /etc/resolv.conf, type: File}
        {{- end }}
