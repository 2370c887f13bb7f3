#!/bin/bash
# Runs before kind's own entrypoint, and keeps the node from changing the kernel settings that are the whole machine's.
set -euo pipefail

for folder in /proc/sys/{kernel,vm,fs}; do
  mount --bind --options ro "$folder" "$folder"
done

# The kubelet does not start unless it can write these, or they already read as it wants.
mkdir -p /run/shadow
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  name=${setting%=*}
  echo "${setting#*=}" >"/run/shadow/${name##*/}"
  mount --bind "/run/shadow/${name##*/}" "/proc/sys/$name"
done

exec /usr/local/bin/entrypoint /sbin/init
