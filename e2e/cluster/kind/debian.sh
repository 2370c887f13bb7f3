#!/usr/bin/env bash
# Puts a Debian system into the user's cache folder, and prints that folder.
# Usage: [SUITE=trixie] debian.sh [PACKAGE,...]   (default: those on which the node image is built)
set -euo pipefail
source "$(dirname "$0")/../../../scripts/common.sh"

SUITE=${SUITE:-bookworm}
PACKAGES=systemd,containerd,runc,containernetworking-plugins,iptables,nftables,conntrack,iproute2,ethtool,kmod,mount
PACKAGES+=,procps,jq,curl,busybox-static
PACKAGES=${1:-$PACKAGES}

hash=$(sha256sum <<<"$PACKAGES")
dir=$CACHE/tools/debian-$SUITE-${hash:0:16}

bootstrap() {
  local keyring=/usr/share/keyrings/debian-archive-keyring.gpg
  unpack_program mmdebstrap mmdebstrap usr/bin/mmdebstrap
  if [[ ! -e $keyring ]]; then
    apt-get download -qq debian-archive-keyring
    dpkg-deb --extract debian-archive-keyring_*.deb keys
    keyring=$PWD/keys$keyring
  fi
  # The new system's apt reaches the archive in the way that the machine's does.
  apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until} >apt.conf
  # In a mount namespace, so that an interrupted run leaves nothing mounted in the cache.
  unshare --mount ../mmdebstrap --quiet --mode=root --variant=apt --include="$PACKAGES" --keyring="$keyring" \
    --aptopt="$PWD/apt.conf" "$SUITE" ../rootfs
  rm ../mmdebstrap ../rootfs/etc/apt/apt.conf.d/99mmdebstrap
}

fetch_once "$dir" "Debian $SUITE" bootstrap
echo "$dir/rootfs"
