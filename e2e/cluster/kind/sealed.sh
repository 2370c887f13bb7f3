# shellcheck shell=bash
# Stands in for the machine's Docker and for the published node image, where either cannot be had.

SEALED_IMAGE=postern-kind-node:dev

is_sealed() { [[ -d $STATE/run/engine ]]; }

# Runs a program where it finds the cluster's Docker engine. Of the caller's settings, none applies to a sealed one.
with_engine() {
  if is_sealed; then
    env -i PATH="$CACHE/tools/docker:$PATH" HOME=/run "$STATE/exec" engine "$@"
  else
    env "$@"
  fi
}

# Prints the folder in which the processes are listed as the engine numbers them.
engine_proc() {
  if is_sealed; then echo "/proc/$(<"$STATE/run/engine/pid")/root/proc"; else echo /proc; fi
}

engine_network() {
  if is_sealed; then echo "/proc/$(<"$STATE/run/engine/pid")/ns/net"; else echo /proc/self/ns/net; fi
}

start_engine() {
  local programs
  programs=$("$HARNESS/kind/docker.sh")
  mkdir -p "$STATE"/{run,logs}/engine
  env -i STATE="$STATE" HARNESS="$HARNESS" PATH="$programs:$PATH" LD_LIBRARY_PATH="$programs" setsid --fork \
    "$STATE/exec" switch "$HARNESS/kind/engine.sh" engine </dev/null &>"$STATE/logs/engine/boot.log"
  wait_for 60 docker info || die "the Docker engine did not start; its logs are in $STATE/logs/engine"
}

# add_folder_as_image FOLDER NAME [OPTION...]: importing the files would copy a gigabyte at every start. So an image is
# imported that holds only a file of its name, which makes its layer its own, and the folder is mounted over that layer.
add_folder_as_image() {
  local layer
  touch "$STATE/run/engine/$2"
  tar --directory "$STATE/run/engine" --create "./$2" | docker import "${@:3}" \
    --change 'ENV container=docker PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' - "$2" >/dev/null
  layer=$(docker image inspect --format '{{.GraphDriver.Data.UpperDir}}' "$2")
  with_engine mount --bind --options ro "$1" "$layer"
}

add_node_image() {
  local files
  files=$("$HARNESS/kind/node-image.sh")
  add_folder_as_image "$files" $SEALED_IMAGE --change 'ENTRYPOINT ["/postern/entrypoint.sh"]'
}
