# shellcheck shell=bash
# Builds root file systems and image archives with no container engine and no registry.

# add_program ROOTFS FILE: installs a program in /usr/local/bin, with the shared libraries that it loads.
add_program() {
  local rootfs=$1 program=$2 library
  install -D -m 755 "$program" "$rootfs/usr/local/bin/$(basename "$program")"
  if [[ ${CARGO_BUILD_TARGET:-} && ${CARGO_BUILD_TARGET%%-*} != "$(uname -m)" ]]; then
    add_foreign_libraries "$rootfs" "$program"
    return
  fi
  # ldd fails on a static program, which needs nothing more.
  for library in $(ldd "$program" 2>/dev/null | grep -o '/[^ ]*' || true); do
    install -D -m 755 "$library" "$rootfs$library"
  done
}

# ldd cannot run another architecture's program. Its libraries are where Debian's cross compilers have them.
add_foreign_libraries() {
  local rootfs=$1 program=$2 libraries=/usr/${CARGO_BUILD_TARGET%%-*}-linux-gnu/lib loader name
  loader=$(readelf --program-headers "$program" | sed -n 's/.*interpreter: \(.*\)]/\1/p')
  install -D -m 755 "$libraries/${loader##*/}" "$rootfs$loader"
  for name in $(readelf --dynamic "$program" | sed -n 's/.*(NEEDED).*\[\(.*\)]/\1/p'); do
    install -D -m 755 "$libraries/$name" "$rootfs/lib/$name"
  done
}

# pack_image ROOTFS NAME:TAG[,NAME:TAG] ARCHIVE [CONFIG]: writes a one-layer archive that `docker load`, `kind load image-archive`
# and `ctr images import` accept. CONFIG is JSON to merge into the image's run-time configuration.
# Equal contents give an equal image ID.
pack_image() (
  local rootfs=$1 name=$2 archive=$3 config=${4:-'{}'} work architecture digest
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT

  architecture=${CARGO_BUILD_TARGET:-$(uname -m)}
  case $architecture in
    x86_64*) architecture=amd64 ;;
    aarch64*) architecture=arm64 ;;
  esac

  chmod -R a+rX "$rootfs"
  tar -C "$rootfs" --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner -cf "$work/layer.tar" .
  digest=$(sha256sum <"$work/layer.tar")
  jq -n --arg architecture "$architecture" --arg layer "sha256:${digest%% *}" --argjson config "$config" '{
    architecture: $architecture,
    os: "linux",
    config: ({Env: ["PATH=/usr/local/bin:/bin"]} + $config),
    rootfs: {type: "layers", diff_ids: [$layer]}
  }' >"$work/config.json"
  jq -n --arg name "$name" '[{Config: "config.json", RepoTags: ($name | split(",")), Layers: ["layer.tar"]}]' >"$work/manifest.json"

  mkdir -p "$(dirname "$archive")"
  tar -C "$work" -cf "$archive.partial" manifest.json config.json layer.tar
  mv "$archive.partial" "$archive"
)
