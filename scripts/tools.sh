#!/usr/bin/env bash
# Builds the Go programs pinned under e2e/tools into the user's cache folder, unless they are there already.
# Arguments name the modules (default: those of the local cluster). `kubernetes/helm` builds one program of a module.
set -euo pipefail
source "$(dirname "$0")/common.sh"

# Kubernetes takes its version from linker flags. Without them it says v0.0.0, which Helm and the kubelet refuse.
kubernetes_version_flags() {
  local package=k8s.io/component-base/version version major minor
  version=$(go list -m -f '{{.Version}}' k8s.io/kubernetes)
  IFS=. read -r major minor _ <<<"${version#v}"
  echo "-X $package.gitVersion=$version -X $package.gitMajor=$major -X $package.gitMinor=$minor"
}

# complete_cilium FOLDER: adds what the agent needs besides itself. It compiles its eBPF programs when it starts.
complete_cilium() {
  local source
  source=$(go list -m -f '{{.Dir}}' github.com/cilium/cilium)
  mv "$1/daemon" "$1/cilium-agent"
  cp -r --no-preserve=mode "$source/bpf" "$1/bpf"
  cp -r --no-preserve=mode "$source/install/kubernetes/cilium" "$1/chart"
  cp -r --no-preserve=mode "$source/pkg/k8s/apis/cilium.io/client/crds" "$1/crds"
}

declare -A DURATION=(
  [kubernetes]="10 minutes" [coredns]="2 minutes" [kind]="a minute" [flannel]="2 minutes" [cilium]="5 minutes"
  [kubeadm]="2 minutes" [flux]="5 minutes" [actionlint]="a minute" [kubernetes/helm]="3 minutes"
  [kubernetes/kubectl]="2 minutes" [containerd]="2 minutes"
)

build() (
  local module=${1%/*} duration=${DURATION[$1]} dir ldflags="-s -w" cgo=0 packages=tool
  dir=$(tools_dir "$module")
  [[ $1 != */* ]] || dir+=-${1#*/}
  [[ ! -d $dir ]] || return 0
  command -v go >/dev/null || die "go is not on PATH: install it from https://go.dev/dl"

  mkdir -p "$CACHE/tools"
  exec 9>"$CACHE/tools/lock"
  flock 9
  [[ ! -d $dir ]] || return 0

  step "Building $1 from source into $dir (once; about $duration on two cores)"
  cd "$ROOT/e2e/tools/$module"
  [[ $module != kube@(rnetes|adm) ]] || ldflags+=" $(kubernetes_version_flags)"
  # flannel's UDP backend is written in C.
  [[ $module != flannel ]] || cgo=1
  [[ $1 != */* ]] || packages=$(go list tool | grep "/${1#*/}$")
  rm -rf "$dir.partial"
  # The linker would drop the debugging information anyway, and the compiler is quicker when it collects less garbage.
  CGO_ENABLED=$cgo GOGC=400 GOMEMLIMIT=2GiB go build -v -trimpath -gcflags all=-dwarf=false -ldflags "$ldflags" \
    -o "$dir.partial/" "$packages" 2>&1 |
    awk '/[: ]/ { print; fflush(); next } ++n % 200 == 0 { print "    " n " packages compiled"; fflush() }'
  # Go names a program after its module path, which for etcd ends in "server".
  [[ ! -e $dir.partial/server ]] || mv "$dir.partial/server" "$dir.partial/etcd"
  [[ $module != cilium ]] || complete_cilium "$dir.partial"
  mv "$dir.partial" "$dir"
)

(($#)) || set -- kubernetes coredns containerd
for module in "$@"; do build "$module"; done
