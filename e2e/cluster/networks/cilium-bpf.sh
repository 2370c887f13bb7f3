# shellcheck shell=bash source-path=SCRIPTDIR/..
# shellcheck disable=SC2034 # The scripts that source this file use the variables.
# Cilium in place of kube-proxy, with BPF masquerading and so BPF host routing: pods' packets pass by netfilter.

source "$HARNESS/networks/cilium.sh"

HAS_KUBE_PROXY=false
CILIUM_HELM_FLAGS=(--set kubeProxyReplacement=true --set bpf.masquerade=true)
