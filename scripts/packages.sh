#!/usr/bin/env bash
# Installs the system packages that are missing for `build` (programs and images), for `all` (cluster and tests too)
# or for `cilium` (that network of the local cluster).
set -euo pipefail
source "$(dirname "$0")/common.sh"

missing=()

need() { command -v "$1" >/dev/null || missing+=("$2"); }

has_libclang() {
  [[ -n ${LIBCLANG_PATH:-} ]] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
    compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

command -v cargo >/dev/null || die "cargo is not on PATH: install Rust from https://rustup.rs"
need cc build-essential
need jq jq
has_libclang || missing+=(libclang-dev)

if [[ ${1:?usage: packages.sh build|all|cilium} == all ]]; then
  need busybox busybox-static
  need conntrack conntrack
  need containerd containerd
  need curl curl
  need ip iproute2
  need iperf3 iperf3
  need iptables iptables
  need lua5.1 lua5.1
  # These packages hold the servers without a system service, so installing them starts nothing.
  need mariadb mariadb-client-core
  need mariadb-install-db mariadb-server-core
  need redis-cli redis-tools
  need modprobe kmod
  need nft nftables
  need openssl openssl
  need qemu-system-x86_64 qemu-system-x86
  need runc runc
  need setpriv util-linux
  need shellcheck shellcheck
  need socat socat
  need wg wireguard-tools
  need wireguard-go wireguard-go
  need xz xz-utils
  python3 -m pip --version &>/dev/null || missing+=(python3-pip)
  cni_dir >/dev/null || missing+=(containernetworking-plugins)
  cargo clippy --version &>/dev/null || rustup component add clippy
  cargo fmt --version &>/dev/null || rustup component add rustfmt
fi

# Cilium's agent compiles its eBPF programs when it starts.
[[ $1 != cilium ]] || need clang-19 clang-19

((${#missing[@]})) || exit 0
command -v apt-get >/dev/null || die "install your distribution's equivalent of: ${missing[*]}"

step "Installing ${missing[*]}"
apt=(env DEBIAN_FRONTEND=noninteractive apt-get)
((EUID == 0)) || apt=(sudo "${apt[@]}")
"${apt[@]}" update -q
"${apt[@]}" install -qy --no-install-recommends "${missing[@]}"
