#!/usr/bin/env bash
# Writes what a release consists of into a folder, from the programs built with $PROFILE.
# Usage: dist.sh FOLDER [chart|manifests|image|cli|sbom]...   (default: all)
# The chart and the manifests name the image $IMAGE, if that is set.
set -euo pipefail
source "$(dirname "$0")/common.sh"

out=$(realpath -m "${1:?usage: dist.sh FOLDER [PART]...}")
shift
(($#)) || set -- chart manifests image cli sbom
version=$(product_version)
namespace=postern-system
repository=${IMAGE:-postern}

helm() { "$(client_program helm)" "$@"; }

render() {
  helm template postern "$ROOT/charts/postern" --namespace $namespace --set-string "image.repository=$repository" "$@" |
    sed '/managed-by: Helm$/d'
}

chart() (
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cp -r "$ROOT/charts/postern" "$work"
  sed -i "s|^  repository: postern$|  repository: $repository|" "$work/postern/values.yaml"
  helm package "$work/postern" --destination "$out" >/dev/null
)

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
  - {name: $repository, newName: $repository, newTag: "$version"}
YAML
}

image() { "$ROOT/image/archive.sh" "$out/postern.tar"; }

cli() { "$ROOT/scripts/pack-cli.sh" "$out"; }

# One CycloneDX document for each program, with the crates of every system.
sbom() (
  need_cargo_tool cargo-cyclonedx 0.5.7
  # It writes beside each manifest, so it gets a copy of the workspace.
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  git -C "$ROOT" ls-files -z | tar -C "$ROOT" --null --files-from - -cf - | tar -C "$work" -xf -
  cargo cyclonedx --quiet --manifest-path "$work/Cargo.toml" --format json --spec-version 1.5 --describe binaries --target all
  for program in $(shipped_programs); do
    sed "s|$work|.|g" "$work"/*/"${program}_bin.cdx.json" >"$out/$program-$version.cdx.json"
  done
)

mkdir -p "$out"
for part in "$@"; do
  case $part in
    chart) chart ;;
    manifests) manifests ;;
    image) image ;;
    cli) cli ;;
    sbom) sbom ;;
    *) die "$part is no part of a release" ;;
  esac
done
(cd "$out" && find . -maxdepth 1 -type f ! -name SHA256SUMS -printf '%P\n' | sort | xargs sha256sum) >"$out/SHA256SUMS"
step "Wrote $* to $out"
