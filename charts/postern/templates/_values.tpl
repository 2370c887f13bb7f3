{{/*
The defaults of the values that release 0.2.0 did not have, as in values.yaml. `helm upgrade --reuse-values` puts the
installed release's values in the place of that file, so these would be missing.
*/}}
{{- define "postern.laterDefaults" -}}
criticalPodsQuota: true
transit: auto
transitPort: 51822
dns:
  extraResolvers: []
  maxAnswersPerSecond: 5000
operator:
  flowSchema: true
node:
  cniCacheDir: /var/lib/cni
  trustLinkPrograms: false
  podNamespaces: false
  netnsDir: /var/run/netns
  nriSocket: /var/run/nri/nri.sock
  nodeSelector: {}
  leaveOut: {eks.amazonaws.com/compute-type: [fargate], type: [virtual-kubelet]}
  startupTaint: postern.dev/unenforced
  seLinuxOptions: {type: spc_t, level: s0}
  apiServer: {host: "", port: 6443}
{{- end }}

{{/* The release's values over those defaults, as JSON. Takes the root. */}}
{{- define "postern.values" -}}
{{ mergeOverwrite (include "postern.laterDefaults" . | fromYaml) (deepCopy .Values) | toJson }}
{{- end }}
