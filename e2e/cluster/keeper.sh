#!/usr/bin/env bash
# Owns a cluster: the only process, besides the relay to the API server, that runs outside its namespaces.
# Ending the outer PID namespace ends every process, mount and device in it, which leaves only cgroups to remove.
set -euo pipefail
source "$(dirname "$0")/lib/process.sh"
source "$(dirname "$0")/lib/cgroups.sh"

KEEPER=$(process_name $$)
export KEEPER
echo "$KEEPER" >"$STATE/run/keeper"
# A relative path keeps the relay's socket within the 108 bytes that a Unix address holds.
cd "$STATE/run"

tidy_up() {
  trap '' TERM
  # Without its standard error, the shell does not report the jobs as killed.
  { jobs -pr | xargs -r kill -KILL || true; wait; } 2>/dev/null
  wait_for 50 remove_cgroups "$KEEPER"
}
trap tidy_up EXIT
trap exit TERM

# The owners file goes away once the cluster is meant to outlive whoever started it.
# Bash remembers each process substitution by its ID, and can wait for ever for a later child that is given the same ID.
# So this, which runs every second, uses none.
is_wanted() {
  local owner owners=()
  [[ -e $STATE/run/keeper ]] || return 1
  { mapfile -t owners <owners; } 2>/dev/null || true
  for owner in "${owners[@]}"; do
    is_alive "$owner" || return 1
  done
}

setpriv --pdeathsig KILL unshare --net --mount --pid --fork --kill-child "$HARNESS/switch.sh" &
cluster=$(process_name $!)

setpriv --pdeathsig KILL socat TCP4-LISTEN:0,bind=127.0.0.1,fork,nodelay,backlog=128 UNIX-CONNECT:api.sock &
relay=$!
relay_port() { ss -Hltnp | grep "pid=$relay," | grep -oP '127\.0\.0\.1:\K\d+'; }
wait_for 10 relay_port
relay_port >port

while is_alive "$cluster" && is_wanted; do
  sleep 1
done
