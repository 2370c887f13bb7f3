#!/usr/bin/env bash
# Builds the Go programs pinned under e2e/tools into the user's cache folder, unless they are there already.
# Arguments name the modules (default: those of the local cluster).
set -euo pipefail
source "$(dirname "$0")/common.sh"

# Kubernetes takes its version from linker flags. Without them it says v0.0.0, which Helm and the kubelet refuse.
kubernetes_version_flags() {
  local package=k8s.io/component-base/version version major minor
  version=$(go list -m -f '{{.Version}}' k8s.io/kubernetes)
  IFS=. read -r major minor _ <<<"${version#v}"
  echo "-X $package.gitVersion=$version -X $package.gitMajor=$major -X $package.gitMinor=$minor"
}

declare -A DURATION=([kubernetes]="15 minutes" [coredns]="3 minutes" [kind]="a minute" [kubeadm]="2 minutes")

build() (
  local module=$1 duration=${DURATION[$1]} dir ldflags="-s -w"
  dir=$(tools_dir "$module")
  [[ ! -d $dir ]] || return 0
  command -v go >/dev/null || die "go is not on PATH: install it from https://go.dev/dl"

  mkdir -p "$CACHE/tools"
  exec 9>"$CACHE/tools/lock"
  flock 9
  [[ ! -d $dir ]] || return 0

  step "Building $module from source into $dir (once; about $duration on two cores)"
  cd "$ROOT/e2e/tools/$module"
  [[ $module != kube@(rnetes|adm) ]] || ldflags+=" $(kubernetes_version_flags)"
  rm -rf "$dir.partial"
  CGO_ENABLED=0 go build -v -trimpath -ldflags "$ldflags" -o "$dir.partial/" tool 2>&1 |
    awk '/[: ]/ { print; fflush(); next } ++n % 200 == 0 { print "    " n " packages compiled"; fflush() }'
  # Go names a program after its module path, which for etcd ends in "server".
  [[ ! -e $dir.partial/server ]] || mv "$dir.partial/server" "$dir.partial/etcd"
  mv "$dir.partial" "$dir"
)

(($#)) || set -- kubernetes coredns
for module in "$@"; do build "$module"; done
