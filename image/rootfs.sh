#!/usr/bin/env bash
# Assembles the contents of Postern's image in a folder, from the programs built with $PROFILE.
# The Dockerfile and `make image` both call it, so the two cannot differ.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"
source "$ROOT/image/files.sh"

rootfs=${1:?usage: rootfs.sh FOLDER}
licences=$rootfs/usr/share/licenses

add_own_licences() {
  install -D -m 644 "$ROOT/LICENSE" "$licences/postern/LICENSE"
  local file
  for file in "$ROOT"/*/LICENSE*; do
    [[ ! -f $file ]] || install -D -m 644 "$file" "$licences/postern/${file#"$ROOT"/}"
  done
}

add_crate_licences() {
  mkdir -p "$licences/crates"
  cargo metadata --manifest-path "$ROOT/Cargo.toml" --locked --format-version 1 --filter-platform "$(build_target)" |
    jq -r '.packages[] | select(.source) | .manifest_path | rtrimstr("/Cargo.toml")' |
    while read -r crate; do
      for file in "$crate"/{LICEN[CS]E,COPYING,NOTICE}*; do
        [[ ! -f $file ]] || printf '%s\n' -C "${crate%/*}" "${file#"${crate%/*}"/}"
      done
    done | xargs -d '\n' tar -cf - | tar -C "$licences/crates" --no-same-owner -xf -
}

# The C library and GCC's run-time library are the only shared libraries that the programs load.
add_library_licences() {
  local file
  for file in /usr/share/doc/{libc6,libgcc-s1}/copyright /usr/share/common-licenses/{LGPL-2.1,GPL-3}; do
    [[ ! -f $file ]] || install -D -m 644 "$file" "$rootfs$file"
  done
}

built=$(programs_dir)
programs=$(shipped_programs)
for program in $programs; do
  add_program "$rootfs" "$built/$program"
done
add_own_licences
add_crate_licences
add_library_licences
