#!/usr/bin/env bash
# Cilium's `clang`. Every node compiles the same programs at every start, so each result is kept in $CLANG_CACHE.
set -euo pipefail

# The agent has each program written to standard output. Anything else is a question, such as --version.
[[ $* == *" -o -" ]] || exec clang-19 "$@"

# The folders of headers have another name each time, so the key takes the preprocessed source in their place.
key=$({ printf '%s\n' "$@" | grep -v ^-I && clang-19 --version && clang-19 "$@" -E -P -w; } | sha256sum)
object=${CLANG_CACHE:?}/${key:0:32}.o
mkdir -p "$CLANG_CACHE"
exec 9>"$object.lock"
flock 9
if [[ ! -e $object ]]; then
  clang-19 "$@" >"$object.partial"
  mv "$object.partial" "$object"
fi
cat "$object"
