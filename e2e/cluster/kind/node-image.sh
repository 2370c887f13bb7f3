#!/usr/bin/env bash
# Assembles the files of a kind node image in the user's cache folder, with no registry, and prints that folder.
# They are Debian's, those of kind's base image, the pinned Kubernetes, and what node/ holds.
set -euo pipefail
HERE=$(cd "$(dirname "$0")" && pwd)
source "$HERE/../../../scripts/common.sh"
source "$HERE/../../../image/files.sh"

"$ROOT/scripts/tools.sh" kubernetes coredns kind kubeadm
DEBIAN=$("$HERE/debian.sh")
KUBERNETES=$(tools_dir kubernetes)
COREDNS=$(tools_dir coredns)
KUBEADM=$(tools_dir kubeadm)
NODE=../rootfs
# Every container has this folder of the node, so that no node unpacks Kubernetes' large programs when it starts.
PROGRAMS=/postern/programs

add_kind_files() {
  local module
  module=$(go -C "$ROOT/e2e/tools/kind" mod download -json sigs.k8s.io/kind | jq -r .Dir)
  cp -r --no-preserve=mode "$module/images/base/files/." $NODE
  chmod 755 $NODE/usr/local/bin/* $NODE/kind/bin/*
}

add_programs() {
  install "$KUBERNETES"/{kubelet,kubectl} "$KUBEADM"/{kubeadm,crictl} $NODE/usr/bin
  "$KUBEADM/kubeadm" version --output short >$NODE/kind/version
  mkdir -p $NODE/opt/cni $NODE/etc/kubernetes/manifests
  ln -s /usr/lib/cni $NODE/opt/cni/bin
  ln -s /usr/bin/containerd $NODE/usr/local/bin/containerd
  ln -s /lib/systemd/systemd $NODE/sbin/init
}

add_own_files() {
  install -D "$HERE/node/entrypoint.sh" --target-directory $NODE/postern
  install -D -m 644 "$HERE/node/network.yaml" $NODE/kind/manifests/default-cni.yaml
  install -D -m 644 "$HERE/node/kubelet.yaml" $NODE/etc/kubernetes/kubelet.conf.d/machine.conf
  sed -i '/^KUBELET_EXTRA_ARGS=/ s|$| --config-dir=/etc/kubernetes/kubelet.conf.d|' $NODE/etc/default/kubelet
  install -m 644 "$HERE/node/import-images.service" $NODE/etc/systemd/system
}

# Debian's units and settings are for a machine of its own, and some would change this one's kernel.
choose_units() {
  rm -rf $NODE/{etc,lib}/systemd/system/*.wants $NODE/usr/lib/sysctl.d
  echo ReadKMsg=no >>$NODE/etc/systemd/journald.conf
  systemctl_in_node add-wants sysinit.target systemd-journald.service systemd-sysctl.service
  systemctl_in_node enable containerd.service kubelet.service undo-mount-hacks.service import-images.service
}

systemctl_in_node() { chroot $NODE systemctl --quiet "$@"; }

# Raising a limit or lowering a score takes CAP_SYS_RESOURCE, which root lacks in many CI sandboxes.
configure_containerd() {
  sed -i -E '/^(Limit|OOMScoreAdjust|ExecStartPre)/d' $NODE/etc/systemd/system/containerd.service
  sed -i -e "s|sandbox_image = .*|sandbox_image = \"$(image_name pause)\"|" \
    -e 's|restrict_oom_score_adj = .*|restrict_oom_score_adj = true\n  disable_apparmor = true|' \
    $NODE/etc/containerd/config.toml
  chroot $NODE ctr oci spec | jq --arg programs $PROGRAMS 'del(.process.rlimits) |
    .mounts += [{type: "bind", source: $programs, destination: $programs, options: ["rbind", "ro"]}]' \
    >$NODE/etc/containerd/cri-base.json
}

# Prints the name under which kubeadm expects the image of a component.
image_name() {
  "$KUBEADM/kubeadm" config images list --kubernetes-version "$(<$NODE/kind/version)" | grep "/$1:"
}

# pack NAME [CONFIG]: turns the folder `image` into an archive that each node imports.
pack() {
  pack_image image "$1" "$NODE/postern/images/$(basename "${1%:*}").tar" "${2:-}"
  rm -r image
}

# link_program FILE: adds a program to $PROGRAMS, and a link to it to the folder `image`.
link_program() {
  install -D "$1" --target-directory $NODE$PROGRAMS
  mkdir -p image/usr/local/bin
  ln -s "$PROGRAMS/${1##*/}" image/usr/local/bin
}

# add_node_programs PROGRAM...: starts the folder `image` with iptables and other programs of the node, and their libraries.
add_node_programs() {
  local name
  # shellcheck disable=SC2016 # The node's shell expands these.
  chroot $NODE bash -ec "$(declare -f add_program)"'
    for program in xtables-nft-multi "$@"; do add_program /image "$(type -P "$program")"; done
    cp -a --parents /usr/lib/*/xtables /usr/lib/*/libm.so.6 /image' bash "$@"
  mv $NODE/image image
  for name in ip{,6}tables{,-save,-restore}; do ln -s xtables-nft-multi "image/usr/local/bin/$name"; done
}

add_images() {
  local program
  for program in etcd kube-apiserver kube-controller-manager kube-scheduler; do
    link_program "$KUBERNETES/$program"
    pack "$(image_name "$program")"
  done

  link_program "$COREDNS/coredns"
  pack "$(image_name coredns)" '{"Entrypoint": ["coredns"]}'

  add_node_programs nft conntrack
  link_program "$KUBERNETES/kube-proxy"
  pack "$(image_name kube-proxy)"

  add_node_programs bash curl ip jq mv sleep
  install "$HERE/node/network.sh" image
  pack postern-network:dev '{"Entrypoint": ["bash", "/network.sh"]}'

  add_program image $NODE/bin/busybox
  pack "$(image_name pause)" '{"Entrypoint": ["busybox", "sleep", "2147483647"]}'
}

assemble() {
  umask 022
  cp -a "$DEBIAN" $NODE
  add_kind_files
  add_programs
  add_own_files
  choose_units
  configure_containerd
  add_images
}

hash=$({
  basename -a "${DEBIAN%/*}" "$KUBERNETES" "$COREDNS" "$KUBEADM" "$(tools_dir kind)"
  cat "$HERE/node-image.sh" "$ROOT/image/files.sh" "$HERE"/node/*
} | sha256sum)
dir=$CACHE/tools/kind-node-${hash:0:16}
fetch_once "$dir" "the parts of kind's node image" assemble
echo "$dir/rootfs"
