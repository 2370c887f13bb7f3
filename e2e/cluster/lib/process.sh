# shellcheck shell=bash
# Names a process by its ID and start time, so that a stale file never points at a stranger that reuses the ID.

# Prints the name of a live process; fails if there is none.
process_name() {
  local stat fields
  { read -r stat <"/proc/$1/stat"; } 2>/dev/null || return 1
  read -ra fields <<<"${stat##*) }"
  [[ ${fields[0]} != Z ]] && echo "$1-${fields[19]}"
}

is_alive() { [[ -n $1 && $(process_name "${1%-*}") == "$1" ]]; }

is_gone() { ! is_alive "$1"; }

# wait_for SECONDS COMMAND...: succeeds as soon as the command does.
wait_for() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@" &>/dev/null; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}
