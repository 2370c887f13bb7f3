#!/usr/bin/env bash
# Writes the image, as postern:dev and postern:VERSION, into an archive, from the programs built with $PROFILE.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"
source "$ROOT/image/files.sh"

archive=${1:?usage: archive.sh FILE}
rootfs=$(mktemp -d)
trap 'rm -rf "$rootfs"' EXIT

step "Packing postern:dev into $archive"
"$ROOT/image/rootfs.sh" "$rootfs"
pack_image "$rootfs" "postern:dev,postern:$(product_version)" "$archive" '{"User": "65534:65534"}'
