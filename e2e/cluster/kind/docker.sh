#!/usr/bin/env bash
# Unpacks the distribution's Docker into the user's cache folder, and prints that folder.
# The package is not installed, because that would start an engine on the machine.
set -euo pipefail
source "$(dirname "$0")/../../../scripts/common.sh"

dir=$CACHE/tools/docker

unpack() {
  apt-get download -qq "$1" || die "cannot download $1: run 'apt-get update'"
  dpkg-deb --extract "$1"_*.deb files
}

fetch() {
  command -v apt-get >/dev/null || die "without apt-get, kind needs a running Docker and its node image"
  unpack docker.io
  # Debian 13 has the client in a package of its own.
  [[ -e files/usr/bin/docker ]] || unpack docker-cli
  find files/usr -type f \( -name docker -o -name dockerd -o -name docker-proxy \) -path '*bin/*' -exec mv -t .. {} +
  if [[ $(ldd ../dockerd) == *libdevmapper*"not found"* ]]; then
    unpack libdevmapper1.02.1
    find files -name 'libdevmapper.so*' -exec mv -t .. {} +
  fi
}

fetch_once "$dir" Docker fetch
echo "$dir"
