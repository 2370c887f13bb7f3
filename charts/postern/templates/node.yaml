{{/* The same daemon twice: only gateway nodes get the gateway's key, and so only their kubelets can read it. */}}
{{- range $name, $gateway := dict "node" false "gateway" true }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: postern-{{ $name }}
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "postern.labels" $ | nindent 4 }}
    app.kubernetes.io/component: node
spec:
  selector:
    matchLabels:
      {{- include "postern.selector" "node" | nindent 6 }}
      postern.dev/gateway: "{{ $gateway }}"
  updateStrategy:
    # The old daemon must let go of the tables before the new one can claim them.
    rollingUpdate: {maxSurge: 0, maxUnavailable: {{ $.Values.node.maxUnavailable }}}
  template:
    metadata:
      labels:
        {{- include "postern.labels" $ | nindent 8 }}
        app.kubernetes.io/component: node
        postern.dev/gateway: "{{ $gateway }}"
      {{- with $.Values.node.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: postern-node
      priorityClassName: {{ $.Values.node.priorityClassName | quote }}
      hostNetwork: true
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      # A tenant's pod can land on any node, so every node enforces.
      tolerations:
        - operator: Exists
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                  - {key: postern.dev/role, operator: {{ ternary "In" "NotIn" $gateway }}, values: [gateway]}
      containers:
        - {{- include "postern.container" (list $ "node" $.Values.node.port) | nindent 10 }}
          args:
            {{- include "postern.processArgs" (list $ $.Values.node.port) | nindent 12 }}
            - --hold-unclassified-pods={{ $.Values.holdUnclassifiedPods }}
            - --lock-tables={{ $.Values.node.lockTables }}
            - --netfilter-channel={{ $.Values.node.netfilterChannel }}
            - --dns-grace-seconds={{ $.Values.dns.graceSeconds }}
            - --dns-max-addresses-per-tenant={{ $.Values.dns.maxAddressesPerTenant }}
            {{- if not $.Values.dns.resolvers }}
            - --resolv-conf=/host/resolv.conf
            {{- end }}
            {{- range $.Values.podCIDRs }}
            - --pod-cidr={{ . }}
            {{- end }}
            {{- if $.Values.node.setSysctls }}
            - --set-sysctls=/host/sysctls
            {{- end }}
            {{- if $gateway }}
            - --gateway-key=/etc/postern/gateway/key
            - --wireguard={{ $.Values.gateway.wireguard }}
            {{- end }}
          env:
            - name: POSTERN_NODE_NAME
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: spec.nodeName}}
            - name: POSTERN_POD_UID
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.uid}}
          securityContext:
            # A container that is not root is given no capability.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: state, mountPath: /run/postern}
            - {name: data, mountPath: /var/lib/postern}
            {{- if not $.Values.dns.resolvers }}
            - {name: resolv-conf, mountPath: /host/resolv.conf, readOnly: true}
            {{- end }}
            {{- if $.Values.node.setSysctls }}
            - {name: sysctls, mountPath: /host/sysctls}
            {{- end }}
            {{- if $gateway }}
            - {name: key, mountPath: /etc/postern/gateway, readOnly: true}
            {{- if ne $.Values.gateway.wireguard "kernel" }}
            - {name: tun, mountPath: /dev/net/tun}
            {{- end }}
            {{- end }}
      volumes:
        - name: state
          hostPath: {path: /run/postern, type: DirectoryOrCreate}
        - name: data
          hostPath: {path: /var/lib/postern, type: DirectoryOrCreate}
        {{- if not $.Values.dns.resolvers }}
        - name: resolv-conf
          hostPath: {path: /etc/resolv.conf, type: File}
        {{- end }}
        {{- if $.Values.node.setSysctls }}
        - name: sysctls
          hostPath: {path: /proc/sys/net, type: Directory}
        {{- end }}
        {{- if $gateway }}
        - name: key
          secret: {secretName: postern-gateway, defaultMode: 256}
        {{- if ne $.Values.gateway.wireguard "kernel" }}
        - name: tun
          hostPath: {path: /dev/net/tun, type: CharDevice}
        {{- end }}
        {{- end }}
{{- end }}
