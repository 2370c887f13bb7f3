#!/usr/bin/env bash
# Installs the system packages that are missing for `build` (programs and images), and besides for `lint`, for `cluster`
# (the local one, or kind), for `cilium` (that network of the local cluster) or for `all` (every test of `make test`).
set -euo pipefail
source "$(dirname "$0")/common.sh"

purpose=${1:?usage: packages.sh build|lint|cluster|cilium|all}
missing=()

need() { command -v "$1" >/dev/null || missing+=("$2"); }

has_libclang() {
  [[ -n ${LIBCLANG_PATH:-} ]] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
    compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

command -v cargo >/dev/null || die "cargo is not on PATH: install Rust from https://rustup.rs"
[[ $purpose == build ]] || command -v go >/dev/null || die "go is not on PATH: install it from https://go.dev/dl"
need cc build-essential
need jq jq
has_libclang || missing+=(libclang-dev)

if [[ $purpose == @(lint|all) ]]; then
  need shellcheck shellcheck
  cargo clippy --version &>/dev/null || rustup component add clippy
  cargo fmt --version &>/dev/null || rustup component add rustfmt
fi

if [[ $purpose == @(cluster|all) ]]; then
  need busybox busybox-static
  need conntrack conntrack
  need containerd containerd
  need curl curl
  need ip iproute2
  need iptables iptables
  need nft nftables
  need openssl openssl
  need python3 python3
  need runc runc
  need setpriv util-linux
  need socat socat
  need sysctl procps
  cni_dir >/dev/null || missing+=(containernetworking-plugins)
fi

if [[ $purpose == all ]]; then
  need iperf3 iperf3
  need lua5.1 lua5.1
  # These packages hold the servers without a system service, so installing them starts nothing.
  need mariadb mariadb-client-core
  need mariadb-install-db mariadb-server-core
  need microsocks microsocks
  need redis-cli redis-tools
  need tinyproxy tinyproxy-bin
  need modprobe kmod
  need qemu-system-x86_64 qemu-system-x86
  need wg wireguard-tools
  need wireguard-go wireguard-go
  need xz xz-utils
  python3 -m pip --version &>/dev/null || missing+=(python3-pip)
fi

# Cilium's agent compiles its eBPF programs when it starts.
[[ $purpose != cilium ]] || need clang-19 clang-19

((${#missing[@]})) || exit 0
command -v apt-get >/dev/null || die "install your distribution's equivalent of: ${missing[*]}"

step "Installing ${missing[*]}"
apt=(env DEBIAN_FRONTEND=noninteractive apt-get)
((EUID == 0)) || apt=(sudo "${apt[@]}")
"${apt[@]}" update -q
"${apt[@]}" install -qy --no-install-recommends "${missing[@]}"
