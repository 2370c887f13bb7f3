#!/usr/bin/env bash
# The rest of the world: every host's default gateway. It answers on whole ranges and forwards nothing.
set -euo pipefail
source "$(dirname "$0")/boot.sh"

boot
echo 0 >/proc/sys/net/ipv4/ip_forward
# Lets a UDP server answer from whichever address of the range it was asked on.
echo 1 >/proc/sys/net/ipv6/ip_nonlocal_bind
for range in "${OUTSIDE_RANGES[@]}"; do
  ip route add local "$range" dev lo
done

supervise dns probe dns --listen "$OUTSIDE_DNS:53" --records "$STATE/dns"
if [[ $DRIVER == kind ]]; then
  # It stands in for the hosts' resolver too.
  ip address add "$(address4 control-plane)/24" dev eth0
  supervise resolver probe dns --listen "$(address4 control-plane):53" --records "$STATE/dns"
fi
wait
