# shellcheck shell=bash
# Locations and helpers shared by the project's scripts.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${XDG_CACHE_HOME:-${HOME:-/root}/.cache}/postern
PROFILE=${PROFILE:-release}
# The release that a checkout must stay compatible with.
LAST_RELEASE=0.2.0
LAST_RELEASE_COMMIT=76e2946
export ROOT CACHE PROFILE

step() { printf '==> %s\n' "$*" >&2; }

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

# Prints the folder in which Cargo puts the programs of $PROFILE, for $CARGO_BUILD_TARGET if that is set.
programs_dir() {
  local target
  target=$(workspace_metadata | jq -r .target_directory)
  echo "$target/${CARGO_BUILD_TARGET:+$CARGO_BUILD_TARGET/}${PROFILE/#dev/debug}"
}

# Prints the system that the programs are built for, such as x86_64-unknown-linux-gnu.
build_target() { echo "${CARGO_BUILD_TARGET:-$(rustc --print host-tuple)}"; }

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
  hash=$(cat "$ROOT/e2e/tools/$1"/* | sha256sum)
  echo "$CACHE/tools/$1-${hash:0:16}"
}

# Prints the path of kubectl or helm: the pinned one if Kubernetes has been built, or else the machine's. With neither,
# it builds that one program.
client_program() {
  local dir
  dir=$(tools_dir kubernetes)
  if [[ -d $dir ]]; then
    echo "$dir/$1"
  elif ! type -P "$1"; then
    "$ROOT/scripts/tools.sh" "kubernetes/$1" >&2
    echo "$dir-$1/$1"
  fi
}

product_version() { sed -n 's/^appVersion: //p' "$ROOT/charts/postern/Chart.yaml"; }

# Puts the source of the last release into the current folder.
extract_release() {
  git -C "$ROOT" cat-file -e "$LAST_RELEASE_COMMIT^{commit}" ||
    die "this clone lacks release $LAST_RELEASE: run 'git fetch --unshallow'"
  git -C "$ROOT" archive "$LAST_RELEASE_COMMIT" | tar -x
}

# fetch_once FOLDER WHAT COMMAND...: unless the folder exists, runs the command in a scratch folder inside it. What the
# command puts into `..` stays.
fetch_once() (
  mkdir -p "$(dirname "$1")"
  exec 9>"$1.lock" >&2
  flock 9
  [[ ! -d $1 ]] || return 0
  step "Fetching $2 into $1"
  rm -rf "$1.partial"
  mkdir -p "$1.partial/downloads"
  cd "$1.partial/downloads" || return
  "${@:3}"
  rm -r "$1.partial/downloads"
  mv "$1.partial" "$1"
)

# unpack_program NAME PACKAGE PATH: copies a program into `..`, from the machine or else from a Debian package. The
# package is not installed, because that would start a server.
unpack_program() {
  if command -v "$1" >/dev/null; then
    cp "$(command -v "$1")" ..
    return
  fi
  command -v apt-get >/dev/null || die "install $1"
  local package=$2
  # Debian 13 has promtool in a package of its own name, and Debian 12 in that of the server.
  [[ $(apt-cache policy "$1") != *"Candidate: "[0-9]* ]] || package=$1
  apt-get download -qq "$package" || die "cannot download $package: run 'apt-get update'"
  dpkg-deb --extract "$package"_*.deb "$package"
  [[ -e $package/$3 ]] || die "the package $package has no $1: install it yourself"
  mv "$package/$3" ..
}

# need_cargo_tool NAME VERSION: puts a Cargo subcommand on the PATH, building it into the user's cache the first time.
need_cargo_tool() {
  local dir=$CACHE/tools/$1-$2
  [[ -x $dir/bin/$1 ]] || cargo install --quiet --debug --locked --root "$dir" --version "$2" "$1"
  PATH=$dir/bin:$PATH
}
