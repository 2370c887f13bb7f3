#!/usr/bin/env bash
# Runs a program as root on one of Debian's kernels, in QEMU. The guest has no network, and sees this machine's files
# read-only. Usage: guest.sh 6.1|6.12 [PROGRAM ARGUMENT...]; without a program it only prepares the kernel.
# The kernel cannot load the module whose alias is $GUEST_LACKS.
set -euo pipefail
source "$(dirname "$0")/common.sh"

series=${1:?usage: guest.sh 6.1|6.12 [PROGRAM ARGUMENT...]}
kernel=$CACHE/kernels/$series

# The package is unpacked into the cache and never installed.
fetch_kernel() {
  local newest=linux-image-$series-amd64 package
  [[ $series != 6.1 ]] || newest=linux-image-amd64
  step "Fetching Debian 12's kernel $series"
  apt-cache show "$newest" &>/dev/null || apt-get update -q
  package=$(apt-cache depends "$newest" | awk '/Depends: linux-image/ { print $2; exit }')
  [[ $package == "linux-image-$series."* ]] ||
    die "apt offers no kernel $series. The tests in QEMU need Debian 12's packages: GUEST_TESTS=off leaves them out"
  rm -rf "$kernel.new"
  mkdir -p "$kernel.new"
  (cd "$kernel.new" && apt-get download -q "$package" && dpkg-deb --extract ./*.deb . && rm ./*.deb)
  depmod --basedir "$kernel.new" "${package#linux-image-}"
  mv "$kernel.new" "$kernel"
}

# Mounts this machine's root and runs the program there. The kernel loads further modules from the cache.
write_initrd() {
  local root=$1 release module number=100
  shift
  release=$(basename "$kernel"/lib/modules/*)
  mkdir -p "$root"/{bin,sbin,modules,host}
  cp "$(command -v busybox)" "$root/bin/"
  modprobe --dirname "$kernel" --set-version "$release" --show-depends --all virtio_pci 9pnet_virtio 9p |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
    while read -r module; do
      number=$((number + 1))
      xz --decompress --force --stdout "$module" >"$root/modules/$number.ko"
    done
  cat >"$root/sbin/modprobe" <<MODPROBE
#!/bin/busybox sh
case " \$* " in *" ${GUEST_LACKS:-nothing} "*) exit 1 ;; esac
exec /bin/busybox chroot /host $(printf '%q --dirname %q' "$(command -v modprobe)" "$kernel") "\$@"
MODPROBE
  cat >"$root/init" <<INIT
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "\$module"; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs devtmpfs /host/dev
mount -t tmpfs tmpfs /host/run
PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run /bin/chroot /host $(printf '%q ' "$@")
echo "guest exit code \$?"
poweroff -f
INIT
  chmod +x "$root/init" "$root/sbin/modprobe"
  (cd "$root" && find . | busybox cpio -o -H newc 2>/dev/null) >"$root.cpio"
}

[[ -d $kernel ]] || fetch_kernel
shift
(($#)) || exit 0

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
write_initrd "$work/root" "$@"
timeout 600 qemu-system-x86_64 -accel tcg -cpu max -m 1024 -nographic -no-reboot -nic none \
  -kernel "$kernel"/boot/vmlinuz-* -initrd "$work/root.cpio" -append 'console=ttyS0 quiet panic=-1 mitigations=off' \
  -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null |
  tr -d '\r\033' | tee "$work/console"
grep -q '^guest exit code 0$' "$work/console" || die "$1 failed on kernel $series"
