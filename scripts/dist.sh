#!/usr/bin/env bash
# Writes what a release consists of into a folder, from the programs built with $PROFILE.
# Usage: dist.sh FOLDER [chart|manifests|image|cli]...   (default: all)
set -euo pipefail
source "$(dirname "$0")/common.sh"

out=$(realpath -m "${1:?usage: dist.sh FOLDER [PART]...}")
shift
(($#)) || set -- chart manifests image cli
version=$(product_version)
namespace=postern-system

helm() { "$(tools_dir kubernetes)/helm" "$@"; }

render() {
  helm template postern "$ROOT/charts/postern" --namespace $namespace "$@" | sed '/managed-by: Helm$/d'
}

chart() { helm package "$ROOT/charts/postern" --destination "$out" >/dev/null; }

manifests() {
  cat - <(render --no-hooks) >"$out/install.yaml" <<YAML
apiVersion: v1
kind: Namespace
metadata:
  name: $namespace
  # The node daemon needs the host's network and NET_ADMIN.
  labels: {pod-security.kubernetes.io/enforce: privileged}
YAML
  grep -q '^kind: DaemonSet' "$out/install.yaml" || die "the chart did not render"
  render --show-only templates/uninstall.yaml | sed '/^  annotations:$/d; /helm\.sh\/hook/d' >"$out/uninstall.yaml"
  cat >"$out/kustomization.yaml" <<YAML
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [install.yaml]
images:
  # Set newName to where you pushed the image.
  - {name: postern, newName: postern, newTag: "$version"}
YAML
}

image() { "$ROOT/image/archive.sh" "$out/postern.tar"; }

cli() (
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  install -m 755 "$(programs_dir)/postern" "$work/"
  ln -s postern "$work/kubectl-postern"
  install -m 644 "$ROOT/LICENSE" "$work/"
  tar -C "$work" --owner=0 --group=0 -czf "$out/postern-cli-$version-$(uname -sm | tr '[:upper:] ' '[:lower:]-').tar.gz" \
    postern kubectl-postern LICENSE
)

mkdir -p "$out"
for part in "$@"; do
  case $part in
    chart) chart ;;
    manifests) manifests ;;
    image) image ;;
    cli) cli ;;
    *) die "$part is no part of a release" ;;
  esac
done
(cd "$out" && find . -maxdepth 1 -type f ! -name SHA256SUMS -printf '%P\n' | sort | xargs sha256sum) >"$out/SHA256SUMS"
step "Wrote $* to $out"
