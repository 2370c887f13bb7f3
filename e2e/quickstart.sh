#!/usr/bin/env bash
# Follows the README's commands for Docker and kind in a fresh clone, as a user who is not root.
# `cluster.sh run-engine` provides the engine. It has no way out, so the three images that a user would pull are made here.
set -euo pipefail
HARNESS=$(cd "$(dirname "$0")/cluster" && pwd)
source "$HARNESS/../../scripts/common.sh"
source "$ROOT/image/files.sh"
STATE=${CLUSTER_DIR:?run it with make test-quickstart}
source "$HARNESS/lib/process.sh"
source "$HARNESS/kind/sealed.sh"

USER_ID=65534
docker() { with_engine docker "$@"; }
as_user() {
  with_engine env HOME="$work/home" PATH="$work/bin:/usr/bin:/bin" setpriv --reuid $USER_ID --regid $USER_ID --clear-groups "$@"
}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Like the published one it is Debian 12 with a C compiler and Rust. It also has what the Dockerfile would download.
add_rust_image() {
  local debian folder=$work/rust
  debian=$("$HARNESS/kind/debian.sh" ca-certificates,gcc,libc6-dev,jq,libclang-dev)
  cp -a "$debian" "$folder"
  rm -f "$folder/etc/apt/sources.list"
  cp -a "$(rustc --print sysroot)"/{bin,lib} "$folder/usr/local"
  mkdir "$folder/.cargo"
  cargo vendor --manifest-path "$ROOT/Cargo.toml" --locked --respect-source-config "$folder/vendor" 2>/dev/null |
    sed "s|$folder||" >"$folder/.cargo/config.toml"
  add_folder_as_image "$folder" "$(sed -n '1s/^FROM \(\S*\).*/\1/p' "$ROOT/Dockerfile")"
}

# The nodes cannot pull it either, so the README's `kind load` brings it along with Postern's.
add_busybox_image() {
  add_program "$work/busybox" "$(command -v busybox)"
  mkdir "$work/busybox/bin"
  for applet in $(busybox --list); do ln -s /usr/local/bin/busybox "$work/busybox/bin/$applet"; done
  pack_image "$work/busybox" "$(grep -o 'busybox:[0-9.]*' "$ROOT/examples/quickstart/pods.yaml" | head -n 1)" "$work/busybox.tar"
  docker load --input "$work/busybox.tar" >/dev/null
}

step "Making the images that a user would pull"
add_rust_image
add_busybox_image

step "Following the README"
git clone --quiet "$ROOT" "$work/home/postern"
install -D "$(tools_dir kubernetes)"/{helm,kubectl} "$(tools_dir kind)/kind" "$CACHE/tools/docker/docker" -t "$work/bin"
cat >"$work/script" <<SCRIPT
set -euxo pipefail
cd ~/postern
kind() {
  case \$1 in
    create) command kind "\$@" --image $SEALED_IMAGE ;;
    load) command kind "\$@" $(docker images --format '{{.Repository}}:{{.Tag}}' busybox) ;;
  esac
}
$(sed -n '/^<!-- with Docker -->$/,/^```$/p' "$ROOT/README.md" | sed '1,2d; $d')
SCRIPT
grep -q '^docker build' "$work/script" || die "the README has no block for Docker"
chown -R $USER_ID "$work"
# Such a user is in the group that owns the engine's socket.
with_engine chgrp $USER_ID /run/docker.sock
as_user bash "$work/script" 2>&1 | tee "$work/output"
grep -q '^the shop answers' "$work/output" || die "the listed Service was not reached"
grep -q '^wget: .*Connection refused' "$work/output" || die "the other Service was not refused"
step "Without the rule, the other Service answers too"
as_user kubectl delete --filename "$work/home/postern/examples/quickstart/rule.yaml"
wait_for 30 as_user kubectl exec --namespace demo deployment/client -- wget -qO- other.shop.svc || die "it does not"
