# shellcheck shell=bash
# Locations and helpers shared by the project's scripts.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${XDG_CACHE_HOME:-${HOME:-/root}/.cache}/postern
PROFILE=${PROFILE:-release}
export ROOT CACHE PROFILE

step() { printf '==> %s\n' "$*" >&2; }

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

# Prints the folder in which Cargo puts the programs of $PROFILE.
programs_dir() {
  local target
  target=$(workspace_metadata | jq -r .target_directory)
  echo "$target/${PROFILE/#dev/debug}"
}

workspace_metadata() { cargo metadata --manifest-path "$ROOT/Cargo.toml" --format-version 1 --no-deps; }

# Prints the names of the programs that users get, as opposed to generators and test tools.
shipped_programs() {
  workspace_metadata | jq -r '.packages[].targets[] | select(.kind == ["bin"]).name | select(test("^postern(-|$)"))'
}

# Prints the folder that holds the CNI reference plugins, which distributions disagree on.
cni_dir() {
  local dir
  for dir in /usr/lib/cni /usr/libexec/cni /opt/cni/bin; do
    if [[ -x $dir/ptp ]]; then
      echo "$dir"
      return
    fi
  done
  return 1
}

# Prints the cache folder of the Go tools pinned in e2e/tools/$1. It changes whenever the pins do.
tools_dir() {
  local hash
  hash=$(cat "$ROOT/e2e/tools/$1"/go.{mod,sum} | sha256sum)
  echo "$CACHE/tools/$1-${hash:0:16}"
}
