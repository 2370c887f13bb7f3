#!/usr/bin/env bash
# Runs the steps of `make deps` that fetch packages in a fresh Debian 13, which has only Rust and Go. It builds nothing.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"

# The script runs again in a mount namespace, so that an interrupted run leaves nothing mounted.
if [[ ${1:-} != --inside ]]; then
  ((EUID == 0)) || die "a chroot needs root"
  debian=$(SUITE=trixie "$ROOT/e2e/cluster/kind/debian.sh" ca-certificates,make)
  work=$(mktemp -d)
  trap 'rm -rf --one-file-system "$work"' EXIT
  cp -a "$debian" "$work/root"
  unshare --mount "$0" --inside "$work/root"
  exit
fi
root=$2

# lend FOLDER PATH: lets the new system read a folder of this machine.
lend() {
  mkdir -p "$root$2"
  mount --bind --options ro "$1" "$root$2"
}

lend "$ROOT" /postern
lend "$(rustc --print sysroot)" /opt/rust
lend "$(go env GOROOT)" /opt/go
mount --rbind /dev "$root/dev"
mount -t proc proc "$root/proc"
# It reaches the archives in the way that this machine does.
apt-config dump --no-empty Acquire::{http,https,Check-Date,Check-Valid-Until} >"$root/etc/apt/apt.conf.d/99machine"
for file in /etc/{hosts,resolv.conf,pip.conf,ssl/certs/ca-certificates.crt}; do
  [[ ! -e $file ]] || cp --dereference --remove-destination "$file" "$root$file"
done
# No package may start its service.
printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d"
chmod +x "$root/usr/sbin/policy-rc.d"

go_proxy=$(go env GOPROXY)
inside() {
  chroot "$root" env HOME=/root XDG_CACHE_HOME=/root/.cache GOROOT=/opt/go GOPROXY="$go_proxy" \
    PATH=/opt/rust/bin:/opt/go/bin:/usr/sbin:/usr/bin "$@"
}

inside /postern/scripts/packages.sh all
proxies=$(inside /postern/scripts/proxies.sh)
integrations=$(inside /postern/scripts/integrations.sh)
docker=$(inside /postern/e2e/cluster/kind/docker.sh)

step "Each program runs"
inside "$proxies/nginx" -v
inside "$proxies/traefik" version
inside "$proxies/envoy" --version
inside "$integrations/promtool" --version
inside "$docker/docker" --version
inside env LD_LIBRARY_PATH="$docker" "$docker/dockerd" --version

step "make test says at once what it lacks"
if refusal=$(inside make -C /postern test 2>&1); then die "make test did not stop"; fi
grep 'GUEST_TESTS=off' <<<"$refusal" || die "it stopped for another cause: $refusal"
