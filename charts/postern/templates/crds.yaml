{{/* Helm never upgrades what is in crds/, so the definitions are templates. Each tells Helm to keep it. */}}
{{ .Files.Get "generated/crds.yaml" }}
