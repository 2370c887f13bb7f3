#!/usr/bin/env bash
# Packs the command line, as built with $PROFILE for $CARGO_BUILD_TARGET or for this machine, into an archive in a folder.
# It also runs on macOS and in Git's bash on Windows.
set -euo pipefail
source "$(dirname "$0")/common.sh"

mkdir -p "${1:?usage: pack-cli.sh FOLDER}"
out=$(cd "$1" && pwd)
target=$(build_target)
built=$(programs_dir)
name=postern-cli-$(product_version)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
install -m 644 "$ROOT/LICENSE" .

case $target in
  *-windows-*)
    cp "$built/postern.exe" .
    cp postern.exe kubectl-postern.exe
    python3 -m zipfile --create "$out/$name-windows-${target%%-*}.zip" postern.exe kubectl-postern.exe LICENSE
    exit
    ;;
  *-darwin) system=darwin ;;
  *) system=linux ;;
esac
install -m 755 "$built/postern" .
ln -s postern kubectl-postern
owner=(--owner=0 --group=0)
[[ $(uname) != Darwin ]] || owner=(--uid 0 --gid 0)
tar "${owner[@]}" -czf "$out/$name-$system-${target%%-*}.tar.gz" postern kubectl-postern LICENSE
