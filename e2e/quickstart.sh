#!/usr/bin/env bash
# Follows the README's commands for Docker and kind in a fresh clone, as a user who is not root.
# `cluster.sh run-engine` provides the engine. It has no way out, so the three images that a user would pull are made here.
set -euo pipefail
source "$(dirname "$0")/../scripts/common.sh"
HARNESS=$ROOT/e2e/cluster
source "$ROOT/e2e/cluster/lib/images.sh"
STATE=${CLUSTER_DIR:?run it with make test-quickstart}
source "$ROOT/e2e/cluster/lib/process.sh"
source "$ROOT/e2e/cluster/kind/sealed.sh"

USER_ID=65534
docker() { with_engine docker "$@"; }
as_user() {
  with_engine env HOME="$scratch/home" PATH="$scratch/bin:/usr/bin:/bin" setpriv --reuid $USER_ID --regid $USER_ID --clear-groups "$@"
}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Like the published one it is Debian 12 with a C compiler and Rust. It also has what the Dockerfile would download.
add_rust_image() {
  local debian folder=$scratch/rust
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
  add_busybox "$scratch/busybox"
  pack_image "$scratch/busybox" "$(grep -o 'busybox:[0-9.]*' "$ROOT/examples/quickstart/pods.yaml" | head -n 1)" "$scratch/busybox.tar"
  docker load --input "$scratch/busybox.tar" >/dev/null
}

step "Making the images that a user would pull"
add_rust_image
add_busybox_image

step "Following the README"
git clone --quiet "$ROOT" "$scratch/home/postern"
install -D "$(tools_dir kubernetes)"/{helm,kubectl} "$(tools_dir kind)/kind" "$CACHE/tools/docker/docker" -t "$scratch/bin"
cat >"$scratch/script" <<SCRIPT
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
grep -q '^docker build' "$scratch/script" || die "the README has no block for Docker"
chown -R $USER_ID "$scratch"
# Such a user is in the group that owns the engine's socket.
with_engine chgrp $USER_ID /run/docker.sock
as_user bash "$scratch/script" 2>&1 | tee "$scratch/output"
grep -q '^the shop answers' "$scratch/output" || die "the listed Service was not reached"
grep -q '^wget: .*Connection refused' "$scratch/output" || die "the other Service was not refused"
step "Without the rule, the other Service answers too"
as_user kubectl delete --filename "$scratch/home/postern/examples/quickstart/rule.yaml"
wait_for 30 as_user kubectl exec --namespace demo deployment/client -- wget -qO- other.shop.svc || die "it does not"
