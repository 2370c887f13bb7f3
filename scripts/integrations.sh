#!/usr/bin/env bash
# Puts promtool, and the CRDs that the GitOps examples and the chart's monitoring are checked against, into the user's
# cache folder, and prints that folder.
set -euo pipefail
source "$(dirname "$0")/common.sh"

# Each Go module with its checksum and the files that are taken from it.
MODULES=(
  "github.com/argoproj/argo-cd/v3@v3.6.6 h1:vXM+SoQu8oEFyhjbldvVN/xq5/Zqaquc0B1uWySEkxw= manifests/crds/application-crd.yaml"
  "github.com/fluxcd/kustomize-controller@v1.10.2 h1:/78eyc1c/eaciFVpqQljejE7XnH6qkhBKUP9VKeo05M= config/crd/bases/kustomize.toolkit.fluxcd.io_kustomizations.yaml"
  "github.com/fluxcd/source-controller@v1.10.2 h1:Wc2IPgML6VxaSV9sgC4mpYTjjE1QT5dzFa06YVGHJ2s= config/crd/bases/source.toolkit.fluxcd.io_gitrepositories.yaml"
  "github.com/prometheus-operator/prometheus-operator@v0.95.2 h1:34HaXsNvu5XvAtm0cjzSeRLZOtNugag/HBOfL7lsjXE= example/prometheus-operator-crd/monitoring.coreos.com_servicemonitors.yaml example/prometheus-operator-crd/monitoring.coreos.com_prometheusrules.yaml"
)

pins=$(sha256sum <"$0")
dir=$CACHE/tools/integrations-${pins:0:16}

fetch_crds() {
  local entry module sum files found file
  mkdir ../crds
  for entry in "${MODULES[@]}"; do
    read -r module sum files <<<"$entry"
    # Go unpacks a module that needs a newer Go too, and only then fails. Nothing of it is compiled here.
    found=$(GOTOOLCHAIN=local go mod download -json "$module" || true)
    [[ $(jq -r .Sum <<<"$found") == "$sum" ]] || die "cannot download $module with the checksum $sum: $found"
    for file in $files; do install -m 644 "$(go env GOMODCACHE)/$module/$file" ../crds/; done
  done
}

# kustomize-controller does not start unless the cluster knows every kind of source.
add_flux_crds() {
  local module
  mkdir ../flux-crds
  for module in "${MODULES[@]}"; do
    [[ $module != */fluxcd/* ]] || install -m 644 "$(go env GOMODCACHE)/${module%% *}"/config/crd/bases/*.yaml ../flux-crds/
  done
}

fetch() {
  unpack_program promtool prometheus usr/bin/promtool
  fetch_crds
  add_flux_crds
}

fetch_once "$dir" "promtool, and the CRDs of Argo CD, Flux and the Prometheus Operator" fetch
echo "$dir"
