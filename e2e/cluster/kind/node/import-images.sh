#!/bin/bash
# Gives containerd the images that this node will run, since none can be pulled.
set -euo pipefail

archives=(/postern/images/all/*.tar)
[[ $HOSTNAME != *-control-plane ]] || archives+=(/postern/images/control-plane/*.tar)
for archive in "${archives[@]}"; do
  ctr --namespace k8s.io images import "$archive"
done
