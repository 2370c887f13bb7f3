#!/usr/bin/env bash
# Locks a namespace down, and then shows the examples at work. `make demo` runs it against a fresh local cluster.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$ROOT"

show() {
  printf '\n$ %s\n' "$*"
  "$@"
}

# expect Connected|Refused ADDRESS [POD]: connects from a pod of the tenant, and fails on any other outcome.
expect() {
  local output
  output=$(kubectl --namespace acme exec "${3:-web}" -- probe connect "$2" 2>/dev/null || true)
  echo "    $output"
  [[ $output == *": $1 "* ]] || die "expected $1"
}

"$CLUSTER_DIR/exec" outside probe serve 25 443 &
server=$!
trap 'kill $server' EXIT

step "A tenant, with two pods"
show kubectl apply -f examples/00-namespace.yaml
kubectl --namespace acme wait --for=create serviceaccount/default >/dev/null
show kubectl --namespace acme run web --image postern-probe:dev
show kubectl --namespace acme run scout --image postern-probe:dev
kubectl --namespace acme wait --for=condition=Ready --timeout=60s pod/web pod/scout >/dev/null

echo
step "With no rule, a pod reaches everything"
expect Connected 198.51.100.10:443 scout
expect Connected 192.0.2.10:25 scout
# An audit would record these too, for as long as the node tracks them.
show kubectl --namespace acme delete pod scout --now

echo
step "An Audit rule restricts nothing, and has the pod's connections recorded"
show kubectl apply -f - <<'EOF'
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: audit, namespace: acme}
spec: {mode: Audit, defaultDeny: true}
EOF
kubectl --namespace acme wait --for=condition=Ready --timeout=60s tenantegressrule/audit >/dev/null
expect Connected 192.0.2.10:443
kubectl --namespace acme wait --for=create --timeout=60s flowlog/postern >/dev/null
show postern flows -n acme

echo
step "Postern writes the rules for what it has seen"
show postern suggest -n acme
printf '\n$ postern suggest -n acme | kubectl apply -f -\n'
postern suggest -n acme | kubectl apply -f -
show kubectl --namespace acme wait --for=condition=Ready --timeout=60s tenantegressrules --all
expect Connected 192.0.2.10:443
step "What it has not seen is refused, and the pod's Events say why"
expect Refused 198.51.100.10:443
for _ in {1..60}; do
  events=$(kubectl --namespace acme get events --field-selector reason=ConnectionDenied --output name)
  [[ -z $events ]] || break
  sleep 0.5
done
[[ -n $events ]] || die "no Event tells of the refusal"
show kubectl --namespace acme get events --field-selector reason=ConnectionDenied

echo
step "Rules and a policy that were written by hand"
show kubectl apply -f examples/
show kubectl wait --for=condition=Ready --timeout=60s postern --all --all-namespaces
show kubectl get postern -A

echo
step "The rule 'cdn' lists 192.0.2.0/24"
expect Connected 192.0.2.20:443
step "The policy 'guardrails' denies port 25 everywhere"
expect Refused 192.0.2.10:25

echo
step "To try it yourself on a cluster that stays up: make cluster-up"
