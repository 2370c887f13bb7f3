{{/* Only Helm can leave a subchart out. If it renders this, it has been told to and has not. */}}
{{- if eq (toString .Values.enabled) "false" }}
{{- fail "enabled: false works only for a subchart whose dependency has `condition: postern.enabled`" }}
{{- end }}
