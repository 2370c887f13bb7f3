# shellcheck shell=bash
# The images that the nodes run, all made from files on this machine.

source "$ROOT/image/files.sh"

# load_image ARCHIVE NODE...: imports an archive, then deletes it.
load_image() {
  local archive=$1 node imports=() import
  shift
  if [[ -e $STATE/run/kind ]]; then
    load_into_kind "$archive"
    set --
  fi
  for node in "$@"; do
    "$STATE/exec" "$node" ctr --namespace k8s.io images import "$archive" >/dev/null &
    imports+=($!)
  done
  for import in "${imports[@]}"; do wait "$import"; done
  rm "$archive"
}

# load_rootfs ROOTFS NAME:TAG CONFIG NODE...: packs and imports a folder, then deletes it.
load_rootfs() {
  pack_image "$1" "$2" "$1.tar" "$3"
  load_image "$1.tar" "${@:4}"
  rm -r "$1"
}

add_busybox() {
  local applet
  add_program "$1" "$(command -v busybox)"
  mkdir -p "$1/bin"
  for applet in $(busybox --list); do ln -s /usr/local/bin/busybox "$1/bin/$applet"; done
}

load_system_images() {
  local rootfs=$STATE/rootfs
  add_program "$rootfs" "$(command -v busybox)"
  load_rootfs "$rootfs" postern-sandbox:dev '{"Entrypoint": ["busybox", "sleep", "2147483647"]}' "${NODES[@]}"

  add_program "$rootfs" "$(tools_dir coredns)/coredns"
  load_rootfs "$rootfs" postern-coredns:dev '{"Entrypoint": ["coredns"]}' cache-1
}

load_probe_image() {
  local rootfs=$STATE/rootfs
  add_busybox "$rootfs"
  add_program "$rootfs" "$STATE/bin/probe"
  install -d -m 1777 "$rootfs/tmp"
  load_rootfs "$rootfs" postern-probe:dev '{"Cmd": ["sleep", "2147483647"]}' "${NODES[@]}"
}

# The probe's image with curl and Python, for the one node on which the suite runs them.
load_clients_image() {
  local rootfs=$STATE/clients library
  add_busybox "$rootfs"
  add_program "$rootfs" "$STATE/bin/probe"
  add_program "$rootfs" /usr/bin/curl
  add_program "$rootfs" /usr/bin/python3
  library=$(/usr/bin/python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
  tar -c --exclude={__pycache__,test,'config-*'} -C / "${library#/}" | tar -x -C "$rootfs"
  install -d -m 1777 "$rootfs/tmp"
  load_rootfs "$rootfs" postern-clients:dev '{"Env": ["PATH=/usr/local/bin:/bin", "PYTHONHOME=/usr"]}' web-1
}

load_postern_image() {
  local program
  if [[ -n ${POSTERN_PROGRAMS:-} ]]; then
    step "Packing postern:dev from $POSTERN_PROGRAMS"
    for program in $(shipped_programs); do add_program "$STATE/rootfs" "$POSTERN_PROGRAMS/$program"; done
    load_rootfs "$STATE/rootfs" postern:dev '{"User": "65534:65534"}' "${NODES[@]}"
  else
    "$ROOT/image/archive.sh" "$STATE/postern.tar"
    load_image "$STATE/postern.tar" "${NODES[@]}"
  fi
}
