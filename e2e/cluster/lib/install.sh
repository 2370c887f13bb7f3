# shellcheck shell=bash
# What is put into a cluster once its hosts run: the nodes, DNS and Postern.

kubectl() { "$STATE/bin/kubectl" --kubeconfig "$STATE/kubeconfig" --cache-dir "$STATE/cache" "$@"; }

helm() { KUBECACHEDIR=$STATE/cache "$STATE/bin/helm" --kubeconfig "$STATE/kubeconfig" "$@"; }

# install_programs FOLDER PROGRAM...: copies, since Cargo may replace the originals while the cluster runs.
install_programs() {
  local built=$1 program
  shift
  for program in "$@"; do
    install -D -m 755 "$built/$program" "$STATE/bin/$program"
  done
}

install_tools() {
  local name program
  install_programs "$(programs_dir)" probe
  for name in kubectl helm; do
    program=$(client_program $name)
    ln -sf "$(realpath "$program")" "$STATE/bin/$name"
  done
}

node_manifest() {
  if $HAS_POD_CIDRS; then
    render "$HARNESS/manifests/node.yaml" "$1"
  else
    render "$HARNESS/manifests/node.yaml" "$1" | sed '/^spec:/,$d'
  fi
}

install_nodes() {
  local node
  wait_for 120 kubectl get --raw /readyz || die "the API server did not become ready"
  for node in "${NODES[@]}"; do
    node_manifest "$node"
  done | kubectl create -f - >/dev/null
  if $POD_NAMESPACES; then kubectl label nodes --all postern.dev/role- >/dev/null; fi
  # The kubelets wait for this, so that none registers a Node that lacks its pod ranges.
  touch "$STATE/run/nodes-exist"
  for node in "${NODES[@]}"; do
    wait_for 60 "$STATE/exec" "$node" ctr version || die "containerd did not start on $node"
  done
}

install_dns() {
  local single_stack=
  $HAS_IPV6 || single_stack='/ipFamilyPolicy:/d; /clusterIPs:/d'
  render "$HARNESS/manifests/coredns.yaml" cache-1 | sed "$single_stack" | kubectl create -f - >/dev/null
  wait_for_dns
}

wait_for_dns() {
  local node
  kubectl wait --for=condition=Ready --timeout=120s nodes --all >/dev/null
  kubectl --namespace kube-system rollout status --timeout=120s deployment/coredns >/dev/null
  for node in "${NODES[@]}"; do
    wait_for 60 "$STATE/exec" "$node" busybox nslookup -timeout=1 kubernetes.default.svc.cluster.local "$DNS_SERVICE" ||
      die "the DNS Service does not answer on $node"
  done
}

# POSTERN_CHART and POSTERN_PROGRAMS name the folders of another release, to install that one.
install_postern() {
  local programs running force=(--force-conflicts) values=()
  mapfile -t programs < <(shipped_programs)
  install_programs "${POSTERN_PROGRAMS:-$(programs_dir)}" "${programs[@]}"
  [[ ! -e $STATE/bin/postern ]] || ln -sf postern "$STATE/bin/kubectl-postern"
  mapfile -t running < <(kubectl --namespace postern-system get pods --output name)
  load_postern_image
  step "Installing the chart"
  kubectl apply --server-side --filename "$HARNESS/manifests/namespace.yaml" >/dev/null
  # Helm 3 does not apply on the server, and so knows no conflicts.
  [[ $(helm version --short) != v3.* ]] || force=()
  [[ ! -e $STATE/run/pod-namespaces ]] || values=(--set node.podNamespaces=true)
  helm upgrade --install postern "${POSTERN_CHART:-$ROOT/charts/postern}" --namespace postern-system \
    --values "$HARNESS/config/values.yaml" "${values[@]}" "${force[@]}" >/dev/null
  # The tag stays the same, so only a new pod runs the new image.
  ((${#running[@]} == 0)) || kubectl --namespace postern-system delete --ignore-not-found "${running[@]}" >/dev/null
  kubectl --namespace postern-system rollout status --timeout=120s deployments,daemonsets ||
    die "Postern did not become ready; its logs are in $STATE/logs/*/pods"
  # kubectl renews its cache for a kind that it does not know, but not for a category.
  rm -rf "$STATE/cache/discovery"
}
