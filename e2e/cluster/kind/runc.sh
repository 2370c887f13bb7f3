#!/usr/bin/env bash
# The sealed engine's runtime. Docker asks for every capability for a privileged container, and runc fails if root
# lacks one, as it lacks CAP_SYS_RESOURCE in many CI sandboxes. This asks for only those that root has.
set -euo pipefail

# restrict FILE PATH: rewrites the capability sets that a jq path selects.
restrict() {
  local held restricted
  held=$(setpriv --dump | sed -n 's/^Capability bounding set: //p')
  restricted=$(jq --arg held "$held" \
    "$2"' |= map(select(ltrimstr("CAP_") | ascii_downcase | IN($held | split(",")[])))' "$1")
  echo "$restricted" >"$1"
}

previous=
for argument in "$@"; do
  case $previous in
    --bundle) restrict "$argument/config.json" '.process.capabilities[]?' ;;
    --process) restrict "$argument" '.capabilities[]?' ;;
  esac
  previous=$argument
done
exec runc "$@"
