{{/* The same daemon twice: only gateway nodes get the gateway's key, and so only their kubelets can read it. */}}
{{- $values := include "postern.values" . | fromJson }}
{{- $seLinuxOptions := dict }}
{{- range $field, $value := $values.node.seLinuxOptions }}
{{- if $value }}
{{- $_ := set $seLinuxOptions $field $value }}
{{- end }}
{{- end }}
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
      {{- include "postern.podAnnotations" (list $ $.Values.node.podAnnotations) | nindent 6 }}
    spec:
      serviceAccountName: postern-node
      priorityClassName: {{ $.Values.node.priorityClassName | quote }}
      hostNetwork: true
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      # A tenant's pod can land on any node, so no taint keeps the daemon away.
      tolerations:
        - operator: Exists
      {{- include "postern.nodeSelector" $values.node.nodeSelector | nindent 6 }}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                  - {key: postern.dev/role, operator: {{ ternary "In" "NotIn" $gateway }}, values: [gateway]}
                  {{- range $key, $leftOut := $values.node.leaveOut }}
                  {{- if $leftOut }}
                  - {key: {{ quote $key }}, operator: NotIn, values: {{ toJson $leftOut }}}
                  {{- end }}
                  {{- end }}
      containers:
        - {{- include "postern.container" (list $ "node" $.Values.node.port) | nindent 10 }}
          args:
            {{- include "postern.processArgs" (list $ $.Values.node.port) | nindent 12 }}
            - --hold-unclassified-pods={{ $.Values.holdUnclassifiedPods }}
            - --lock-tables={{ $.Values.node.lockTables }}
            - --netfilter-channel={{ $.Values.node.netfilterChannel }}
            - --dns-grace-seconds={{ $.Values.dns.graceSeconds }}
            - --dns-max-addresses-per-tenant={{ $.Values.dns.maxAddressesPerTenant }}
            - --dns-max-answers-per-second={{ int $values.dns.maxAnswersPerSecond }}
            {{- if not $.Values.dns.resolvers }}
            - --resolv-conf=/host/resolv.conf
            {{- end }}
            {{- if $values.node.cniCacheDir }}
            - --cni-cache=/host/cni
            {{- end }}
            {{- if $values.node.trustLinkPrograms }}
            - --trust-link-programs
            {{- end }}
            {{- if $values.node.podNamespaces }}
            - --pod-namespaces=/host/netns
            - --nri-socket=/host/nri/{{ base $values.node.nriSocket }}
            {{- end }}
            - --exempt-namespace={{ $.Release.Namespace }}
            {{- range $.Values.exemptNamespaces }}
            - --exempt-namespace={{ . }}
            {{- end }}
            {{- range $.Values.podCIDRs }}
            - --pod-cidr={{ . }}
            {{- end }}
            {{- if $.Values.node.setSysctls }}
            - --set-sysctls=/host/sysctls
            {{- end }}
            {{- if $gateway }}
            - --gateway-key=/etc/postern/gateway/key
            {{- end }}
            - --wireguard={{ $.Values.gateway.wireguard }}
          env:
            - name: POSTERN_NODE_NAME
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: spec.nodeName}}
            - name: POSTERN_POD_UID
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.uid}}
            {{- if $values.node.apiServer.host }}
            - {name: KUBERNETES_SERVICE_HOST, value: {{ quote $values.node.apiServer.host }}}
            - {name: KUBERNETES_SERVICE_PORT, value: {{ quote $values.node.apiServer.port }}}
            {{- end }}
          securityContext:
            # A container that is not root is given no capability.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            {{- if $values.node.podNamespaces }}
            # Entering a pod's network namespace takes SYS_ADMIN.
            capabilities: {drop: [ALL], add: [NET_ADMIN, SYS_ADMIN]}
            {{- else }}
            capabilities: {drop: [ALL], add: [NET_ADMIN]}
            {{- end }}
            seccompProfile: {type: RuntimeDefault}
            # SELinux keeps a container of the ordinary type from the host's folders.
            seLinuxOptions: {{ toJson $seLinuxOptions }}
          volumeMounts:
            - {name: state, mountPath: /run/postern}
            - {name: data, mountPath: /var/lib/postern}
            {{- if $values.node.cniCacheDir }}
            - {name: cni-cache, mountPath: /host/cni, readOnly: true}
            {{- end }}
            {{- if $values.node.podNamespaces }}
            - {name: netns, mountPath: /host/netns, readOnly: true, mountPropagation: HostToContainer}
            - {name: nri, mountPath: /host/nri, readOnly: true}
            {{- end }}
            {{- if not $.Values.dns.resolvers }}
            - {name: resolv-conf, mountPath: /host/resolv.conf, readOnly: true}
            {{- end }}
            {{- if $.Values.node.setSysctls }}
            - {name: sysctls, mountPath: /host/sysctls}
            {{- end }}
            {{- if $gateway }}
            - {name: key, mountPath: /etc/postern/gateway, readOnly: true}
            {{- end }}
            {{- if ne $.Values.gateway.wireguard "kernel" }}
            - {name: tun, mountPath: /dev/net, readOnly: true}
            {{- end }}
      volumes:
        - name: state
          hostPath: {path: /run/postern, type: DirectoryOrCreate}
        - name: data
          hostPath: {path: /var/lib/postern, type: DirectoryOrCreate}
        {{- with $values.node.cniCacheDir }}
        - name: cni-cache
          hostPath: {path: {{ quote . }}, type: DirectoryOrCreate}
        {{- end }}
        {{- if $values.node.podNamespaces }}
        - name: netns
          hostPath: {path: {{ quote $values.node.netnsDir }}, type: DirectoryOrCreate}
        # The socket's folder, so that the daemon starts without NRI too, and finds the socket of a restarted runtime.
        - name: nri
          hostPath: {path: {{ dir $values.node.nriSocket | quote }}, type: DirectoryOrCreate}
        {{- end }}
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
        {{- end }}
        {{- if ne $.Values.gateway.wireguard "kernel" }}
        # The folder of /dev/net/tun, so that a node without that device still gets its daemon.
        - name: tun
          hostPath: {path: /dev/net, type: DirectoryOrCreate}
        {{- end }}
{{- end }}
